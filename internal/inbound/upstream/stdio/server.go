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

// cancelTime bounds the wait to tell a process that a request is cancelled.
const cancelTime = 30 * time.Second

// maxBacklog bounds the bytes that wait for a session's next stream.
const maxBacklog = 1 << 20

// A server sorts one process's messages into the streams that wait for them.
//
// Each request reaches the process under a number of ours. So two clients of
// one caller may use the same id, and a list that was asked for and abandoned
// cannot come back, unfiltered, as the answer to something else.
type server struct {
	tenancy
	pool *Pool
	log  hclog.Logger
	// session is "" in the sessionless era. There, a server is single if its
	// caller cannot be told from the next, and ends with its one request.
	session string
	single  bool

	life context.Context
	end  context.CancelCauseFunc
	gone chan struct{}

	stdin io.Writer
	turn  chan struct{} // taken to write to stdin

	mu         sync.Mutex
	holds      int // by the HTTP requests under way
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
	if s.lastUsed = s.pool.now(); s.single {
		s.end(errFinished)
	}
}

func (s *server) idleSince() (since time.Time, idle bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastUsed, s.holds == 0
}

// write sends what compose returns, once stdin is free. It does not wait for
// the process to read, since that may first want its own output read.
func (s *server) write(ctx context.Context, compose func() (mcp.Object, error)) error {
	select {
	case s.turn <- struct{}{}:
	case <-s.life.Done():
		return context.Cause(s.life)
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
			s.end(errExited)
		}
	}()
	return nil
}

// ask sends a request, whose messages go to st.
func (s *server) ask(st *stream, m mcp.Object) error {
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

// tell sends a session's notification or response.
func (s *server) tell(ctx context.Context, m mcp.Object) error {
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
	ctx, cancel := context.WithTimeout(s.life, cancelTime)
	defer cancel()
	_ = s.write(ctx, func() (mcp.Object, error) {
		return mcp.Notification(mcp.MethodCancelled, mcp.Object{"requestId": st.number}), nil
	})
}

// listen makes st the session's GET stream. It replaces the last one, whose
// client may have vanished without a word.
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

// deliver waits for a slow client, which holds up only its own caller's process.
func (s *server) deliver(m mcp.Object) {
	switch {
	case m.IsResponse():
		if st := s.take(numbered(m["id"])); st != nil {
			st.put(st.restore(m, "result").With(st.id, "id"))
		}
	case s.session != "":
		for st := s.carrier(m); st != nil && !st.put(m); {
			st = s.carrier(m)
		}
	case m.IsRequest():
		refusal := mcp.FailureWithCode(m["id"], jsonbody.MethodNotFound, fault.RequestInvalid.Errorf("without a session, a server cannot send requests"))
		ctx, cancel := context.WithTimeout(s.life, grace)
		defer cancel()
		_ = s.write(ctx, func() (mcp.Object, error) { return refusal, nil })
	case m.Method() == mcp.MethodCancelled:
		if st := s.take(numbered(m.At("params", "requestId"))); st != nil {
			st.finish()
		}
	default:
		if st := s.subject(m); st != nil {
			st.put(st.restore(m, "params").With(st.progress, "params", "progressToken"))
		}
	}
}

// carrier returns the stream for a session's message, or else keeps it for the
// next. A request's own comes first, where the message cannot fall behind the response.
func (s *server) carrier(m mcp.Object) *stream {
	token := m.At("params", "progressToken")
	s.mu.Lock()
	defer s.mu.Unlock()
	var newest *stream
	for _, st := range s.pending {
		if st.isClosed() {
			continue
		}
		if newest = st; token != nil && mcp.IDKey(st.progress) == mcp.IDKey(token) {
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

// subject returns the sessionless request that a notification is about. One
// that does not say, such as a log line, has a subject only if a single request is under way.
func (s *server) subject(m mcp.Object) (found *stream) {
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
