package stdio

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/mcp"
)

// cancelTime bounds the wait to notify a process that a request is cancelled.
const cancelTime = 30 * time.Second

// maxBacklog bounds the bytes that wait for a session's next stream.
const maxBacklog = 1 << 20

// A server routes one process's messages to the streams that wait for them.
//
// It replaces each request's id with a number of its own. So two clients of one caller may use
// the same id, and the response to an abandoned list request cannot come back, unfiltered, as
// the response to a later request.
type server struct {
	processSpec
	pool *Pool
	log  hclog.Logger
	// session is "" for a sessionless server. Such a server is single if its caller is
	// anonymous. It then ends after one request, because the next may come from someone else.
	session string
	single  bool

	ctx  context.Context
	stop context.CancelCauseFunc
	gone chan struct{}

	stdin io.Writer
	turn  chan struct{} // taken to write to stdin

	mu         sync.Mutex
	holds      int // the HTTP requests under way
	lastUsed   time.Time
	lastNumber int
	pending    []*stream // oldest first
	listener   *stream   // of the GET
	backlog    [][]byte
	backlogged int
}

func (s *server) hold() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holds++
}

func (s *server) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holds--
	s.lastUsed = s.pool.now()
	if s.single {
		s.stop(errFinished)
	}
}

func (s *server) idleSince() (since time.Time, idle bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastUsed, s.holds == 0
}

// write sends what compose returns, once stdin is free. It does not wait for the process to read
// the message, because the process may be blocked until its own output is read.
func (s *server) write(ctx context.Context, compose func() (mcp.Object, error)) error {
	select {
	case s.turn <- struct{}{}:
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
	m, err := compose()
	if m == nil {
		<-s.turn
		return err
	}
	go func() {
		defer func() { <-s.turn }()
		if _, err := s.stdin.Write(m.Line()); err != nil {
			s.stop(errExited)
		}
	}()
	return nil
}

// request sends a request, whose messages go to st.
func (s *server) request(st *stream, m mcp.Object) error {
	st.id, st.method, st.progress = m["id"], m.Method(), m.At("params", "_meta", "progressToken")
	return s.write(st.ctx, func() (mcp.Object, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.pending) >= mcp.MaxPending {
			s.pending = slices.DeleteFunc(s.pending, (*stream).isClosed)
		}
		if len(s.pending) >= mcp.MaxPending {
			return nil, fault.RateLimited.Errorf("%d requests are under way", mcp.MaxPending)
		}
		s.lastNumber++
		st.number = strconv.AppendInt(nil, int64(s.lastNumber), 10)
		s.pending = append(s.pending, st)
		st.ready = s.takeBacklog()
		if s.session == "" {
			m = m.With(st.number, "params", "_meta", "progressToken")
		}
		return m.With(st.number, "id"), nil
	})
}

// notify sends a session's notification or response.
func (s *server) notify(ctx context.Context, m mcp.Object) error {
	return s.write(ctx, func() (mcp.Object, error) {
		if m.Method() != mcp.MethodCancelled {
			return m, nil
		}
		key := mcp.IDKey(m.At("params", "requestId"))
		st := s.take(func(st *stream) bool { return mcp.IDKey(st.id) == key })
		if st == nil {
			return nil, nil
		}
		st.finish()
		return m.With(st.number, "params", "requestId"), nil
	})
}

// abandon cancels a sessionless request that is still unanswered.
func (s *server) abandon(st *stream) {
	if s.take(func(other *stream) bool { return other == st }) == nil {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, cancelTime)
	defer cancel()
	_ = s.write(ctx, func() (mcp.Object, error) {
		return mcp.Notification(mcp.MethodCancelled, mcp.Object{"requestId": st.number}), nil
	})
}

// listen makes st the session's GET stream. It replaces the previous one, whose client may have
// gone without closing it.
func (s *server) listen(st *stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.listener != nil {
		s.listener.finish()
	}
	s.listener, st.ready = st, s.takeBacklog()
}

func (s *server) takeBacklog() (events []byte) {
	events = slices.Concat(s.backlog...)
	s.backlog, s.backlogged = nil, 0
	return events
}

// take removes the pending request that matches, if one does.
func (s *server) take(match func(*stream) bool) *stream {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.pending, match)
	if i < 0 {
		return nil
	}
	st := s.pending[i]
	s.pending = slices.Delete(s.pending, i, i+1)
	return st
}

func numbered(number json.RawMessage) func(*stream) bool {
	return func(st *stream) bool { return string(st.number) == string(number) }
}

// deliver passes a message from the process to its stream. It waits for a slow client, which delays
// only that caller's own process.
func (s *server) deliver(m mcp.Object) {
	switch {
	case m.IsResponse():
		if st := s.take(numbered(m["id"])); st != nil {
			st.put(st.restore(m, "result").With(st.id, "id"))
		}
	case s.session != "":
		for st := s.sessionStream(m); st != nil && !st.put(m); {
			st = s.sessionStream(m)
		}
	case m.IsRequest():
		refusal := mcp.FailureWithCode(m["id"], jsonbody.MethodNotFound, fault.RequestInvalid.Errorf("without a session, a server cannot send requests"))
		ctx, cancel := context.WithTimeout(s.ctx, grace)
		defer cancel()
		_ = s.write(ctx, func() (mcp.Object, error) { return refusal, nil })
	case m.Method() == mcp.MethodCancelled:
		if st := s.take(numbered(m.At("params", "requestId"))); st != nil {
			st.finish()
		}
	default:
		if st := s.sessionlessStream(m); st != nil {
			st.put(st.restore(m, "params").With(st.progress, "params", "progressToken"))
		}
	}
}

// sessionStream returns the stream for a session's message. If none is open, it adds the message to
// the backlog and returns nil. It prefers a request's own stream, where the message cannot arrive
// after the response.
func (s *server) sessionStream(m mcp.Object) *stream {
	token := m.At("params", "progressToken")
	s.mu.Lock()
	defer s.mu.Unlock()
	var newest *stream
	for _, st := range s.pending {
		if st.isClosed() {
			continue
		}
		newest = st
		if token != nil && mcp.IDKey(st.progress) == mcp.IDKey(token) {
			break
		}
	}
	if newest != nil {
		return newest
	} else if s.listener != nil && !s.listener.isClosed() {
		return s.listener
	}
	if e := event(m); s.backlogged+len(e) <= maxBacklog {
		s.backlog, s.backlogged = append(s.backlog, e), s.backlogged+len(e)
	}
	return nil
}

// sessionlessStream returns the stream of the request that a notification is about. A notification
// that names no request, such as a log line, is delivered only if exactly one request is under way.
func (s *server) sessionlessStream(m mcp.Object) (found *stream) {
	number := m.At("params", "_meta", mcp.MetaSubscription)
	if number == nil {
		number = m.At("params", "progressToken")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, st := range s.pending {
		if numbered(number)(st) {
			return st
		} else if number == nil && st.method != mcp.MethodListen {
			if found != nil {
				return nil
			}
			found = st
		}
	}
	return found
}
