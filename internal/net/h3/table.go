package h3

import (
	"context"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

// A visitor is a connection to the server.
type visitor struct {
	*connlimit.Visitor
	conn *quic.Conn

	mu       sync.Mutex
	requests int
	// idle runs while no request does. A stream whose header never ends is not a request.
	idle *time.Timer
}

type visitorKey struct{}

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

// A table has the open connections.
type table struct {
	door *connlimit.Door

	mu       sync.Mutex
	visitors map[*visitor]bool
}

// add always has room for conn, which may be a peer's. It has patience for a first request.
func (t *table) add(conn *quic.Conn, patience time.Duration) *visitor {
	hangUp := func(limit string) { _ = conn.CloseWithError(codeLimit, "limit: "+limit) }
	v := &visitor{Visitor: t.door.Enter(conn.RemoteAddr().String(), hangUp), conn: conn}
	v.Follow(func() int64 { return int64(conn.ConnectionStats().BytesReceived) }) //nolint:gosec // far below 2^63
	v.idle = time.AfterFunc(patience, func() { hangUp("no complete request header in time") })
	t.mu.Lock()
	t.visitors[v] = true
	t.mu.Unlock()
	context.AfterFunc(conn.Context(), func() {
		v.idle.Stop()
		v.Leave()
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.visitors, v)
	})
	return v
}

// silentFromNow returns a function that closes the connections that have no
// request, and from which no packet has come since.
func (t *table) silentFromNow() func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	received := map[*visitor]uint64{}
	for v := range t.visitors {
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
