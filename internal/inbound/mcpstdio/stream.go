package mcpstdio

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// A stream is the body of one reply: a request's messages up to its response,
// or those of a GET. It holds one message at a time, and its server until it is closed.
type stream struct {
	server *server
	// ctx is the HTTP request's. open also ends when nothing more is to be put.
	ctx, open context.Context
	finish    context.CancelFunc
	closing   sync.Once
	messages  chan object

	// id and progress are the client's, and number is the id that the process sees.
	id, progress, number json.RawMessage
	method               string

	ready    []byte
	answered bool
}

func (s *server) newStream(ctx context.Context) *stream {
	st := &stream{server: s, ctx: ctx, messages: make(chan object)}
	st.open, st.finish = context.WithCancel(ctx)
	return st
}

func (st *stream) isClosed() bool { return st.open.Err() != nil || st.server.life.Err() != nil }

// put reports whether the message was taken.
func (st *stream) put(m object) bool {
	select {
	case st.messages <- m:
		return true
	case <-st.open.Done():
	case <-st.server.life.Done():
	}
	return false
}

// restore gives a subscription in a message's params or result the client's name for it.
func (st *stream) restore(m object, part string) object {
	if st.method != methodListen {
		return m
	}
	return m.with(st.id, part, "_meta", metaSubscription)
}

// next answers a request itself if the process ends first.
func (st *stream) next() (object, error) {
	if st.answered {
		return nil, io.EOF
	}
	select {
	case m := <-st.messages:
		st.answered = m.isResponse()
		return m, nil
	case <-st.open.Done():
		if err := st.ctx.Err(); err != nil {
			return nil, err
		}
		return nil, io.EOF
	case <-st.server.life.Done():
		if st.answered = true; st.id == nil {
			return nil, io.EOF
		}
		d := problem.Local(fault.ConnectionLost.Errorf("%w", context.Cause(st.server.life)))
		return failure(st.id, jsonbody.RPCCode(d.Status), d), nil
	}
}

func (st *stream) Read(p []byte) (int, error) {
	if len(st.ready) == 0 {
		m, err := st.next()
		if err != nil {
			return 0, err
		}
		st.ready = event(m)
	}
	n := copy(p, st.ready)
	st.ready = st.ready[n:]
	return n, nil
}

// Close cancels a sessionless request. In a session, only a notification does.
func (st *stream) Close() error {
	st.closing.Do(func() {
		if st.finish(); st.server.session == "" {
			st.server.abandon(st)
		}
		st.server.release()
	})
	return nil
}

func (st *stream) response() *http.Response {
	return &http.Response{
		StatusCode: http.StatusOK, ContentLength: -1, Body: st,
		Header: http.Header{"Content-Type": {"text/event-stream"}, "Cache-Control": {"no-store"}, "X-Accel-Buffering": {"no"}},
	}
}

func event(m object) []byte {
	line := m.line()
	return (&sse.Event{Data: line[:len(line)-1]}).Bytes()
}
