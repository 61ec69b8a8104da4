package h3

import (
	"context"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

// A serverConn is a connection to the server.
type serverConn struct {
	*connlimit.Conn
	conn *quic.Conn

	mu       sync.Mutex
	requests int
	// idle runs while no request is in progress. A stream whose header never ends is not a request.
	idle *time.Timer
}

type serverConnKey struct{}

func (c *serverConn) begin() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests++
	c.idle.Stop()
}

func (c *serverConn) end(idle time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests--
	if c.requests == 0 && c.conn.Context().Err() == nil {
		c.idle.Reset(idle)
	}
}

// A connTable holds the server's open connections.
type connTable struct {
	tracker *connlimit.Tracker

	mu    sync.Mutex
	conns map[*serverConn]bool
}

// add tracks a new connection, and closes it unless a request header arrives within the timeout.
func (t *connTable) add(conn *quic.Conn, timeout time.Duration) *serverConn {
	hangUp := func(limit string) { _ = conn.CloseWithError(codeLimit, "limit: "+limit) }
	c := &serverConn{Conn: t.tracker.Track(conn.RemoteAddr().String(), hangUp), conn: conn}
	c.Poll(func() int64 { return int64(conn.ConnectionStats().BytesReceived) }) //nolint:gosec // far below 2^63
	c.idle = time.AfterFunc(timeout, func() { hangUp("no complete request header in time") })
	t.mu.Lock()
	t.conns[c] = true
	t.mu.Unlock()
	context.AfterFunc(conn.Context(), func() {
		c.idle.Stop()
		c.Release()
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.conns, c)
	})
	return c
}

// silentFromNow returns a function that closes every idle connection that has sent no packet since this call.
func (t *connTable) silentFromNow() func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	received := map[*serverConn]uint64{}
	for c := range t.conns {
		received[c] = c.conn.ConnectionStats().PacketsReceived
	}
	return func() {
		for c, before := range received {
			c.mu.Lock()
			if c.requests == 0 && c.conn.ConnectionStats().PacketsReceived == before {
				c.idle.Reset(0)
			}
			c.mu.Unlock()
		}
	}
}
