package mcpconnect

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/mcp"
)

const (
	// leaveTime bounds the DELETE, since clients soon kill a server that lingers.
	leaveTime = 2 * time.Second
	// A stream is opened again after firstRetry, or when the server says. The
	// wait doubles with each failure, up to lastRetry.
	firstRetry = time.Second
	leastRetry = 10 * time.Millisecond
	lastRetry  = 30 * time.Second
)

// A session is what an initialize agreed, and never changes. The zero value is none.
type session struct {
	id, version string
	// opening is the client's initialize, with which a forgotten session is replaced.
	opening mcp.Object
}

func (b *bridge) current() *session {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.session
}

func (b *bridge) adopt(s *session) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.session = s
}

// ask returns the response to a request, which was read from line.
func (b *bridge) ask(ctx context.Context, m mcp.Object, line []byte) (mcp.Object, error) {
	if m.Method() == mcp.MethodInitialize {
		// The server may ask something before it answers, so its id counts at once.
		s, answer, err := b.initialize(ctx, m, b.adopt)
		b.adopt(s)
		return answer, err
	} else if m.Version() != "" {
		return b.askSessionless(ctx, m, line)
	}
	s := b.current()
	answer, err := b.exchange(ctx, s, m, line)
	if !errors.Is(err, errForgotten) {
		return answer, err
	}
	// The request was not delivered, so it is safe to repeat.
	if s, err = b.renew(ctx, s); err != nil {
		return nil, err
	}
	return b.exchange(ctx, s, m, line)
}

// initialize returns the zero session unless the server agrees.
func (b *bridge) initialize(ctx context.Context, m mcp.Object, named func(*session)) (*session, mcp.Object, error) {
	resp, err := b.post(ctx, &session{}, m, m.Line())
	if err != nil {
		return &session{}, nil, err
	}
	s := &session{id: resp.Header.Get(mcp.SessionField), opening: m}
	named(s)
	answer, err := b.await(ctx, s, m, resp)
	if answer["result"] == nil {
		return &session{}, answer, err
	}
	return &session{id: s.id, version: answer.Text("result", "protocolVersion"), opening: m}, answer, nil
}

// renew replaces a forgotten session, once for all who found it so. A stdio
// client has no notion of sessions, and would never do it.
func (b *bridge) renew(ctx context.Context, old *session) (*session, error) {
	b.renewing.Lock()
	defer b.renewing.Unlock()
	if s := b.current(); s != old {
		return s, nil
	}
	s, answer, err := b.initialize(ctx, old.opening, func(*session) {})
	if err != nil {
		return nil, err
	} else if s.opening == nil {
		return nil, fault.ConnectionLost.Errorf("the session ended, and a new one was refused: %.256s", answer.Text("error", "message"))
	} else if s.version != old.version {
		b.delete(s)
		return nil, fault.ConnectionLost.Errorf("the server now speaks version %.32q", s.version).WithRemedy("Restart the client.")
	}
	if err := b.tell(s, mcp.Notification(mcp.MethodInitialized, nil)); err != nil {
		return nil, err
	}
	b.adopt(s)
	return s, nil
}

// tell delivers a message that has no answer.
func (b *bridge) tell(s *session, m mcp.Object) error {
	ctx, cancel := context.WithTimeout(b.life, noticeTime)
	defer cancel()
	resp, err := b.post(ctx, s, m, m.Line())
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return refusal(resp, nil)
	}
	if m.Method() == mcp.MethodInitialized {
		go b.listen(s)
	}
	return nil
}

// listen relays what the server sends unasked, for as long as s is in use.
func (b *bridge) listen(s *session) {
	at := position{retry: firstRetry}
	for failures := 0; ; failures++ {
		resp, err := b.get(b.life, s, at)
		if errors.Is(err, errForgotten) {
			return // the next request opens another
		} else if err == nil {
			if isFinal(resp.StatusCode) {
				resp.Body.Close()
				return
			}
			if resp.StatusCode == http.StatusOK {
				failures = 0
			}
			if _, err := b.relay(resp, nil, &at); errors.Is(err, fault.ReplyUnreadable) {
				b.Warn(err)
				at.lastEvent = "" // or the same event would come again
			}
		}
		if !at.pause(b.life, failures) || b.current() != s {
			return
		}
	}
}

// isFinal reports whether a status says that there is no stream to be had. A
// 401 does not, since the token may be renewed.
func isFinal(status int) bool {
	return status/100 == 4 && status != http.StatusUnauthorized && status != http.StatusConflict && status != http.StatusTooManyRequests
}

// delete frees the server's side of s. If it fails, the server's own timeout will.
func (b *bridge) delete(s *session) {
	if s.id == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(b.life), leaveTime)
	defer cancel()
	if resp, err := b.send(ctx, http.MethodDelete, s, http.Header{}, nil); err == nil {
		resp.Body.Close()
	}
}
