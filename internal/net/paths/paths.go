// Package paths chooses the best way to reach one peer: TCP, HTTP/3 or libp2p. It races connections against
// each other, but sends each request over only one. Start with [Set.RoundTrip].
// docs/extend.md lists the steps to add a transport.
package paths

import (
	"context"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/wire/origin"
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
	// Origin is the scheme and host to which this path's requests are addressed.
	Origin() origin.Origin
	// Connect makes or finds a connection to the authenticated peer, and sends no request on it. A Set calls
	// it before the first request and after a pause or a failure, so it must check that an old connection works.
	Connect(ctx context.Context) (kind string, rtt time.Duration, err error)
	// RoundTrip's error has the code unreachable or server_unverified only if
	// nothing was sent.
	http.RoundTripper
	CloseIdleConnections()
}
