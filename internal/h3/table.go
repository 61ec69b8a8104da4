package h3

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/parley-agents/parley/internal/origin"
)

const (
	// MaxStrangers bounds the connections that have carried no authenticated call.
	MaxStrangers = 256
	// maxKnown bounds those that have.
	maxKnown = 4096
)

// A visitor is a connection to the server.
type visitor struct {
	conn   *quic.Conn
	source string
	known  atomic.Bool

	mu       sync.Mutex
	requests int
	// idle runs while no request does. A stream whose header never ends is not a request.
	idle *time.Timer
}

type visitorKey struct{}

// Authenticated notes that the request with this context was a trusted caller's,
// so that no flood can displace its connection. Other transports are ignored.
func Authenticated(ctx context.Context) {
	if v, ok := ctx.Value(visitorKey{}).(*visitor); ok {
		v.known.Store(true)
	}
}

func (v *visitor) begin() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.requests++
	v.idle.Stop()
}

func (v *visitor) end(idle time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.requests--; v.requests == 0 && v.conn.Context().Err() == nil {
		v.idle.Reset(idle)
	}
}

// A table has the open connections, oldest first.
type table struct {
	mu       sync.Mutex
	visitors []*visitor
}

// add always has room for conn, which may be a peer's. It has patience for a first request.
func (t *table) add(conn *quic.Conn, patience time.Duration) *visitor {
	v := &visitor{conn: conn, source: origin.Source(conn.RemoteAddr().String())}
	v.idle = time.AfterFunc(patience, func() { _ = conn.CloseWithError(codeLimit, "limit: no complete request header in time") })
	t.mu.Lock()
	evicted, limit := t.surplus()
	t.visitors = append(t.visitors, v)
	t.drop(evicted)
	t.mu.Unlock()
	if evicted != nil {
		_ = evicted.conn.CloseWithError(codeLimit, limit)
	}
	context.AfterFunc(conn.Context(), func() {
		v.idle.Stop()
		t.mu.Lock()
		defer t.mu.Unlock()
		t.drop(v)
	})
	return v
}

func (t *table) drop(v *visitor) {
	if i := slices.Index(t.visitors, v); i >= 0 {
		t.visitors = slices.Delete(t.visitors, i, i+1)
	}
}

// surplus returns the connection that must make room, if any must, and why.
func (t *table) surplus() (*visitor, string) {
	if len(t.visitors) < MaxStrangers {
		return nil, ""
	}
	if v, n := t.greediest(false); n >= MaxStrangers {
		return v, fmt.Sprintf("limit: %d connections without an authenticated call", MaxStrangers)
	}
	if v, n := t.greediest(true); n >= maxKnown {
		return v, fmt.Sprintf("limit: %d connections", maxKnown)
	}
	return nil, ""
}

// greediest counts one class of connections, and returns the oldest of the
// source that has most, so that a flood displaces only itself.
func (t *table) greediest(known bool) (oldest *visitor, total int) {
	held, most := map[string]int{}, 0
	for _, v := range slices.Backward(t.visitors) {
		if v.known.Load() == known {
			total++
			if held[v.source]++; held[v.source] >= most {
				oldest, most = v, held[v.source]
			}
		}
	}
	return oldest, total
}

// silentFromNow returns a function that closes the connections that have no
// request, and from which no packet has come since.
func (t *table) silentFromNow() func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	received := map[*visitor]uint64{}
	for _, v := range t.visitors {
		received[v] = v.conn.ConnectionStats().PacketsReceived
	}
	return func() {
		for v, before := range received {
			v.mu.Lock()
			if v.requests == 0 && v.conn.ConnectionStats().PacketsReceived == before {
				v.idle.Reset(0)
			}
			v.mu.Unlock()
		}
	}
}
