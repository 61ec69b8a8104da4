package stdio

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// A stream is the body of one HTTP reply: a request's messages up to its response, or the messages
// of a GET. It buffers one message at a time, and holds its server until it is closed.
type stream struct {
	server *server
	// ctx is the HTTP request's. open ends with it, or when the stream takes no more messages.
	ctx, open context.Context
	finish    context.CancelFunc
	closing   sync.Once
	messages  chan mcp.Object

	// id and progress are the client's, and number is the id that the process sees.
	id, progress, number json.RawMessage
	method               string

	ready    []byte
	answered bool
}

func (s *server) newStream(ctx context.Context) *stream {
	open, finish := context.WithCancel(ctx)
	return &stream{server: s, ctx: ctx, open: open, finish: finish, messages: make(chan mcp.Object)}
}

func (st *stream) isClosed() bool { return st.open.Err() != nil || st.server.ctx.Err() != nil }

// put reports whether the message was taken.
func (st *stream) put(m mcp.Object) bool {
	select {
	case st.messages <- m:
		return true
	case <-st.open.Done():
	case <-st.server.ctx.Done():
	}
	return false
}

// restore puts the client's request id back as the subscription id in a message's params or result.
func (st *stream) restore(m mcp.Object, part string) mcp.Object {
	if st.method != mcp.MethodListen {
		return m
	}
	return m.With(st.id, part, "_meta", mcp.MetaSubscription)
}

// next returns the stream's next message. If the process ends before it answers a request, next
// makes an error response.
func (st *stream) next() (mcp.Object, error) {
	if st.answered {
		return nil, io.EOF
	}
	select {
	case m := <-st.messages:
		st.answered = m.IsResponse()
		return m, nil
	case <-st.open.Done():
		if err := st.ctx.Err(); err != nil {
			return nil, err
		}
		return nil, io.EOF
	case <-st.server.ctx.Done():
		st.answered = true
		if st.id == nil {
			return nil, io.EOF
		}
		return mcp.Failure(st.id, fault.ConnectionLost.Errorf("%w", context.Cause(st.server.ctx))), nil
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
		st.finish()
		if st.server.session == "" {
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

func event(m mcp.Object) []byte {
	line := m.Line()
	return (&sse.Event{Data: line[:len(line)-1]}).Bytes()
}
