// Package paths chooses among the ways to one peer. It races connections, and
// never requests.
//
// Start with [Set.RoundTrip].
package paths

import (
	"context"
	"net/http"
	"time"
)

// The kinds of path.
const (
	HTTP          = "http" // to a loopback address only
	HTTPS         = "https"
	HTTP3         = "http3"
	Libp2pDirect  = "libp2p-direct"
	Libp2pRelayed = "libp2p-relayed"
)

// A Path is one way to a peer. It is safe for concurrent use.
type Path interface {
	// Connect makes or finds a proved connection, and sends no request on it.
	// A Set calls it before the first request, and again after a pause or a
	// failure, so it must not vouch for a connection that may have died unseen.
	Connect(ctx context.Context) (kind string, rtt time.Duration, err error)
	// RoundTrip's error has the code unreachable or server_unverified only if
	// nothing was sent.
	http.RoundTripper
	CloseIdleConnections()
}
