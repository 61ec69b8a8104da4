package p2p

import (
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

// stallTimeout is how long the other side may take over a step that should be immediate.
const stallTimeout = 10 * time.Second

// The log and the manual use these names. The limits for one address leave room for an office behind a NAT.
// Strangers are counted apart from peers, so they cannot use up what a peer needs.
var (
	handshakesByAddress = connlimit.Limit{Max: 128, Name: "handshakes from one address"}
	handshakesInAll     = connlimit.Limit{Max: 512, Name: "handshakes"}
	strangersByAddress  = connlimit.Limit{Max: 128, Name: "strangers' connections from one address"}
	strangersInAll      = connlimit.Limit{Max: 256, Name: "strangers' connections"}
	connsByPeer         = connlimit.Limit{Max: 32, Name: "connections of one peer"}
	connsOfPeers        = connlimit.Limit{Max: 4096, Name: "peers' connections"}
	strangerStreams     = connlimit.Limit{Max: 32, Name: "streams on a stranger's connection"}
	// peerStreams is below what QUIC allows, past which a caller would only wait.
	peerStreams   = connlimit.Limit{Max: 240, Name: "streams on a peer's connection"}
	quicByAddress = connlimit.Limit{Max: 128, Name: "QUIC handshakes a second from one address"}
	quicInAll     = connlimit.Limit{Max: 512, Name: "QUIC handshakes a second"}
)

func perSecond(n int) *rate.Limiter { return rate.NewLimiter(rate.Limit(n), n) }

// An alarm logs each limit that is hit, but not so often that a flood fills the log.
type alarm struct {
	log   hclog.Logger
	paces sync.Map // a *rate.Sometimes for each limit
}

func (a *alarm) hit(limit, by string) {
	pace, _ := a.paces.LoadOrStore(limit, &rate.Sometimes{Interval: time.Minute})
	pace.(*rate.Sometimes).Do(func() { a.log.Warn("a libp2p limit was hit", "limit", limit, "by", by) })
}
