package mcpconnect

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/mcp"
)

const (
	// deleteTime bounds the DELETE, because a client soon kills a server that is slow to exit.
	deleteTime = 2 * time.Second
	// A stream is opened again after firstRetry, or when the server says. The
	// wait doubles with each failure, up to maxRetry.
	firstRetry = time.Second
	minRetry   = 10 * time.Millisecond
	maxRetry   = 30 * time.Second
)

// A client is the Streamable HTTP side of a bridge. It keeps the session, and passes what the
// server sends besides responses to receive. It is safe for concurrent use.
type client struct {
	Remote
	// ctx ends when the stdio client has gone.
	ctx     context.Context
	receive func(mcp.Object)
	params  headerParams

	renewing sync.Mutex
	session  atomic.Pointer[session]
}

func newClient(ctx context.Context, remote Remote, receive func(mcp.Object)) *client {
	c := &client{Remote: remote, ctx: ctx, receive: receive}
	c.session.Store(&session{})
	return c
}

// A session is what an initialize request agreed on. It never changes. The zero value means no
// session.
type session struct {
	id, version string
	// initialize is the client's request, which is sent again to replace an expired session.
	initialize mcp.Object
}

// call returns the response to a request, which was read from line.
func (c *client) call(ctx context.Context, m mcp.Object, line []byte) (mcp.Object, error) {
	if m.Method() == mcp.MethodInitialize {
		// The server may send a request before it answers, so the session is used as soon as it has an id.
		s, answer, err := c.initialize(ctx, m, c.session.Store)
		c.session.Store(s)
		return answer, err
	} else if m.Version() != "" {
		return c.callSessionless(ctx, m, line)
	}
	s := c.session.Load()
	answer, err := c.exchange(ctx, s, m, line)
	if !errors.Is(err, errSessionExpired) {
		return answer, err
	}
	// The request was not delivered, so it is safe to repeat.
	if s, err = c.renew(ctx, s); err != nil {
		return nil, err
	}
	return c.exchange(ctx, s, m, line)
}

// initialize opens a session, and returns the zero session if the server refuses. It calls named
// when the session has an id, before the response arrives.
func (c *client) initialize(ctx context.Context, m mcp.Object, named func(*session)) (*session, mcp.Object, error) {
	resp, err := c.post(ctx, &session{}, m, m.Line())
	if err != nil {
		return &session{}, nil, err
	}
	s := &session{id: resp.Header.Get(mcp.SessionField), initialize: m}
	named(s)
	answer, err := c.await(ctx, s, m, resp)
	if answer["result"] == nil {
		return &session{}, answer, err
	}
	return &session{id: s.id, version: answer.Text("result", "protocolVersion"), initialize: m}, answer, nil
}

// renew replaces an expired session, which a stdio client would never do itself. If several
// requests find it expired, only the first opens a new one.
func (c *client) renew(ctx context.Context, old *session) (*session, error) {
	c.renewing.Lock()
	defer c.renewing.Unlock()
	if s := c.session.Load(); s != old {
		return s, nil
	}
	s, answer, err := c.initialize(ctx, old.initialize, func(*session) {})
	if err != nil {
		return nil, err
	} else if s.initialize == nil {
		return nil, fault.ConnectionLost.Errorf("the session ended, and a new one was refused: %.256s", answer.Text("error", "message"))
	} else if s.version != old.version {
		c.endSession(s)
		return nil, fault.ConnectionLost.Errorf("the server now speaks version %.32q", s.version).WithRemedy("Restart the client.")
	}
	if err := c.notify(s, mcp.Notification(mcp.MethodInitialized, nil)); err != nil {
		return nil, err
	}
	c.session.Store(s)
	return s, nil
}

// notify sends a notification or a response.
func (c *client) notify(s *session, m mcp.Object) error {
	ctx, cancel := context.WithTimeout(c.ctx, noticeTime)
	defer cancel()
	resp, err := c.post(ctx, s, m, m.Line())
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return statusError(resp, nil)
	}
	if m.Method() == mcp.MethodInitialized {
		go c.listen(s)
	}
	return nil
}

// listen relays the server's GET stream, for as long as s is the current session.
func (c *client) listen(s *session) {
	at := position{retry: firstRetry}
	for failures := 0; ; failures++ {
		resp, err := c.get(c.ctx, s, at)
		if errors.Is(err, errSessionExpired) {
			return // the next request opens another
		} else if err == nil {
			if isFinal(resp.StatusCode) {
				resp.Body.Close()
				return
			}
			if resp.StatusCode == http.StatusOK {
				failures = 0
			}
			if _, err := c.relay(resp, nil, &at); errors.Is(err, fault.ReplyUnreadable) {
				c.Warn(err)
				at.lastEvent = "" // or the same event would come again
			}
		}
		if !at.pause(c.ctx, failures) || c.session.Load() != s {
			return
		}
	}
}

// isFinal reports whether a status means that asking for the stream again is useless. A 401 does
// not, because the token may be renewed.
func isFinal(status int) bool {
	return status/100 == 4 && status != http.StatusUnauthorized && status != http.StatusConflict && status != http.StatusTooManyRequests
}

// endSession asks the server to free s. If that fails, the server's own timeout frees it.
func (c *client) endSession(s *session) {
	if s.id == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.ctx), deleteTime)
	defer cancel()
	if resp, err := c.send(ctx, http.MethodDelete, s, http.Header{}, nil); err == nil {
		resp.Body.Close()
	}
}
