package p2p

import (
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"
)

// stallTimeout is how long the other side may take over a step that needs no thought.
const stallTimeout = 10 * time.Second

// A limit is a bound, and the name by which the log and the manual know it.
type limit struct {
	name string
	max  int
}

// What is counted by address leaves room for an office behind one NAT. Strangers
// are counted apart from peers, so they take nothing that a peer could use.
var (
	handshakesByAddress = limit{"handshakes from one address", 128}
	handshakesInAll     = limit{"handshakes", 512}
	strangersByAddress  = limit{"strangers' connections from one address", 128}
	strangersInAll      = limit{"strangers' connections", 256}
	connsByPeer         = limit{"connections of one peer", 32}
	connsOfPeers        = limit{"peers' connections", 4096}
	strangerStreams     = limit{"streams on a stranger's connection", 32}
	// peerStreams is below what QUIC allows, past which a caller would only wait.
	peerStreams   = limit{"streams on a peer's connection", 240}
	quicByAddress = limit{"QUIC handshakes a second from one address", 128}
	quicInAll     = limit{"QUIC handshakes a second", 512}
)

func (l limit) String() string { return fmt.Sprintf("%d %s", l.max, l.name) }

func (l limit) perSecond() *rate.Limiter { return rate.NewLimiter(rate.Limit(l.max), l.max) }

// An alarm logs each limit that is hit, but not so often that a flood fills the log.
type alarm struct {
	log   hclog.Logger
	paces sync.Map // a *rate.Sometimes for each limit
}

func (a *alarm) hit(l limit, by string) {
	pace, _ := a.paces.LoadOrStore(l, &rate.Sometimes{Interval: time.Minute})
	pace.(*rate.Sometimes).Do(func() { a.log.Warn("a libp2p limit was hit", "limit", l.String(), "by", by) })
}

// A crowd is a bounded set of connections. A full one drops the oldest of the
// source that has most, so that to hold connections open keeps nobody out.
type crowd struct {
	each, all limit
	alarm     *alarm

	mu       sync.Mutex
	sourceOf map[io.Closer]string
	bySource map[string][]io.Closer
}

func newCrowd(each, all limit, a *alarm) *crowd {
	return &crowd{each: each, all: all, alarm: a, sourceOf: map[io.Closer]string{}, bySource: map[string][]io.Closer{}}
}

// join adds conn, or moves it to another source.
func (c *crowd) join(conn io.Closer, source string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if was, ok := c.sourceOf[conn]; ok && was == source {
		return
	}
	c.remove(conn)
	if len(c.bySource[source]) >= c.each.max {
		c.evict(source, c.each)
	} else if len(c.sourceOf) >= c.all.max {
		c.evict(c.fullest(), c.all)
	}
	c.sourceOf[conn], c.bySource[source] = source, append(c.bySource[source], conn)
}

func (c *crowd) leave(conn io.Closer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(conn)
}

func (c *crowd) fullest() (fullest string) {
	most := 0
	for source, conns := range c.bySource {
		if len(conns) > most {
			fullest, most = source, len(conns)
		}
	}
	return fullest
}

func (c *crowd) evict(source string, hit limit) {
	oldest := c.bySource[source][0]
	c.remove(oldest)
	c.alarm.hit(hit, source)
	go oldest.Close()
}

func (c *crowd) remove(conn io.Closer) {
	source, ok := c.sourceOf[conn]
	if !ok {
		return
	}
	delete(c.sourceOf, conn)
	if c.bySource[source] = slices.DeleteFunc(c.bySource[source], func(o io.Closer) bool { return o == conn }); len(c.bySource[source]) == 0 {
		delete(c.bySource, source)
	}
}
