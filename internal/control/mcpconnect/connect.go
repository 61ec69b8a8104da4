// Package mcpconnect is `parley mcp connect`. It lets an MCP client that can only start programs
// use a Streamable HTTP server, with sessions (to 2025-11-25) or without (from 2026-07-28).
//
// Start with [Connect]. Its bridge speaks stdio, and the client in session.go speaks HTTP.
package mcpconnect

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/mcp"
)

const (
	// maxMessage bounds a line from the client, and a message from the server.
	maxMessage = 64 << 20
	// noticeTime bounds the delivery of a message that has no answer.
	noticeTime = 30 * time.Second
	// drainTime is how long answers are awaited once the input has ended.
	drainTime = 5 * time.Second
)

// A Remote is a Streamable HTTP server.
type Remote struct {
	URL       *url.URL
	Transport http.RoundTripper
	// Warn is called for each failure that cannot be reported as the response to a request.
	Warn func(error)
}

// A bridge reads the stdio client's messages, and keeps them in order on their way to the server.
type bridge struct {
	// ctx ends when the client has gone.
	ctx    context.Context
	stop   context.CancelCauseFunc
	write  func(mcp.Object)
	server *client

	// turn closes once the server has the last initialize or notification. Later
	// messages must not overtake those.
	turn    chan struct{}
	notices chan struct{} // a semaphore for the notifications under way
	calls   sync.WaitGroup

	mu      sync.Mutex
	pending map[string]*call
}

// A call is a request that the client waits on.
type call struct {
	sessionless, endless bool
	cancel               context.CancelFunc
}

// Connect serves the client on in and out until in or ctx ends. It writes
// nothing but messages, and answers each request that is not cancelled.
func Connect(ctx context.Context, remote Remote, in io.Reader, out io.Writer) error {
	running, stop := context.WithCancelCause(ctx)
	write := lineWriter(running, stop, out)
	b := &bridge{
		ctx: running, stop: stop, write: write, server: newClient(running, remote, write),
		turn: make(chan struct{}), notices: make(chan struct{}, mcp.MaxPending), pending: map[string]*call{},
	}
	close(b.turn)
	go func() {
		err := b.read(bufio.NewReader(in))
		b.drain()
		b.stop(err)
	}()
	<-b.ctx.Done()
	b.server.endSession(b.server.session.Load())
	if err := context.Cause(b.ctx); ctx.Err() == nil && !errors.Is(err, io.EOF) {
		return fault.ConnectionLost.Errorf("the client: %w", err)
	}
	return nil
}

func (b *bridge) read(in *bufio.Reader) error {
	for b.ctx.Err() == nil {
		line, err := mcp.ReadLine(in, maxMessage)
		if errors.Is(err, mcp.ErrLongLine) {
			b.write(mcp.Failure(leadingID(line), fault.BodyTooLarge.Errorf("a message is over %d bytes", maxMessage).WithRemedy("Send less.")))
		} else if err != nil {
			return err
		} else if len(bytes.TrimSpace(line)) > 0 {
			b.dispatch(line)
		}
	}
	return nil
}

// leadingID returns the id of a broken message, if it comes before the damage.
func leadingID(line []byte) json.RawMessage {
	dec := json.NewDecoder(bytes.NewReader(line))
	if open, _ := dec.Token(); open != json.Delim('{') {
		return nil
	}
	for {
		var value json.RawMessage
		if name, err := dec.Token(); err != nil || dec.Decode(&value) != nil {
			return nil
		} else if name == "id" {
			return value
		}
	}
}

func (b *bridge) dispatch(line []byte) {
	m, err := mcp.ParseObject(line)
	switch {
	case err != nil:
		number := jsonbody.InvalidRequest
		if !json.Valid(line) {
			number = jsonbody.ParseError
		}
		b.write(mcp.FailureWithCode(leadingID(line), number, fault.MessageUnreadable.Errorf("%w", err)))
	case m.IsRequest():
		b.request(m, line)
	case m.Method() == mcp.MethodCancelled:
		b.cancel(m)
	default:
		b.notify(m, func() {})
	}
}

// takeTurn returns a channel that closes when a message may be sent. If holds is set, later
// messages wait until done is called.
func (b *bridge) takeTurn(holds bool) (turn <-chan struct{}, done func()) {
	turn = b.turn
	if !holds {
		return turn, func() {}
	}
	next := make(chan struct{})
	b.turn = next
	return turn, func() { close(next) }
}

func (b *bridge) request(m mcp.Object, line []byte) {
	ctx, cancel := context.WithCancel(b.ctx)
	key := mcp.IDKey(m["id"])
	c := &call{sessionless: m.Version() != "", endless: m.Method() == mcp.MethodListen, cancel: cancel}
	if err := b.track(key, c); err != nil {
		cancel()
		b.write(mcp.Failure(m["id"], err))
		return
	}
	turn, done := b.takeTurn(m.Method() == mcp.MethodInitialize)
	b.calls.Go(func() {
		defer done()
		defer cancel()
		<-turn
		answer, err := b.server.call(ctx, m, line)
		if !b.untrack(key, c) || ctx.Err() != nil {
			return
		} else if err != nil {
			b.write(mcp.Failure(m["id"], err))
		} else {
			b.write(answer)
		}
	})
}

func (b *bridge) track(key string, c *call) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pending[key] != nil {
		return fault.RequestInvalid.Errorf("another request under way has this id")
	} else if len(b.pending) >= mcp.MaxPending {
		return fault.RateLimited.Errorf("%d requests are under way", mcp.MaxPending)
	}
	b.pending[key] = c
	return nil
}

// untrack reports whether the client was still waiting.
func (b *bridge) untrack(key string, c *call) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pending[key] != c {
		return false
	}
	delete(b.pending, key)
	return true
}

// cancel closes a request's stream, which is enough for a sessionless server. A server with
// sessions takes that for a network failure, so it is sent the notification first.
func (b *bridge) cancel(m mcp.Object) {
	key := mcp.IDKey(m.At("params", "requestId"))
	b.mu.Lock()
	c := b.pending[key]
	delete(b.pending, key)
	b.mu.Unlock()
	if c != nil && c.sessionless {
		c.cancel()
	} else if c != nil {
		b.notify(m, c.cancel)
	}
}

// notify delivers a notification or a response, and then calls after.
func (b *bridge) notify(m mcp.Object, after func()) {
	b.notices <- struct{}{}
	turn, done := b.takeTurn(!m.IsResponse())
	b.calls.Go(func() {
		defer func() { <-b.notices }()
		defer done()
		defer after()
		if !m.IsResponse() { // an initialize may be waiting for a response
			<-turn
		}
		if err := b.server.notify(b.server.session.Load(), m); err != nil && b.ctx.Err() == nil {
			b.server.Warn(err)
		}
	})
}

// lineWriter returns a function that writes one message at a time until ctx ends. A failed write calls stop.
func lineWriter(ctx context.Context, stop context.CancelCauseFunc, out io.Writer) func(mcp.Object) {
	var mu sync.Mutex
	return func(m mcp.Object) {
		mu.Lock()
		defer mu.Unlock()
		if ctx.Err() != nil {
			return
		}
		if _, err := out.Write(m.Line()); err != nil {
			stop(err)
		}
	}
}

// drain lets a client that has written its last line read the answers.
func (b *bridge) drain() {
	b.mu.Lock()
	for _, c := range b.pending {
		if c.endless {
			c.cancel()
		}
	}
	b.mu.Unlock()
	defer time.AfterFunc(drainTime, func() { b.stop(io.EOF) }).Stop()
	b.calls.Wait()
}
