package sse

import (
	"io"
	"strings"
	"sync"
)

// IsEndpoint reports whether a client might take e for the event in which an MCP
// server says where to post.
func (e *Event) IsEndpoint() bool { return strings.EqualFold(strings.TrimSpace(e.Type), "endpoint") }

// Message returns an event of the default type.
func Message(data []byte) *Event {
	return &Event{Type: "message", Data: data, other: []byte("event: message\n")}
}

// Merge returns a stream with the events from ours put between its own, which
// have up to limit bytes. Once it has read from body for the last time, it calls done.
func Merge(body io.ReadCloser, limit int, ours <-chan *Event, done func()) io.ReadCloser {
	m := &merged{body: body, theirs: make(chan *Event), ours: ours, closed: make(chan struct{})}
	go func() {
		defer close(m.theirs)
		defer done()
		m.err = m.pump(NewReader(body, limit))
	}()
	return m
}

type merged struct {
	body   io.Closer
	ours   <-chan *Event
	theirs chan *Event
	err    error // why theirs is closed
	ready  []byte

	closing sync.Once
	closed  chan struct{}
}

func (m *merged) pump(events *Reader) error {
	for {
		e, err := events.Next()
		if err != nil {
			return err
		}
		select {
		case m.theirs <- e:
		case <-m.closed:
			return io.ErrClosedPipe
		}
	}
}

func (m *merged) Read(p []byte) (int, error) {
	if len(m.ready) == 0 {
		var e *Event
		select {
		case e = <-m.ours:
		case e = <-m.theirs:
		}
		if e == nil {
			return 0, m.err
		}
		m.ready = e.Bytes()
	}
	n := copy(p, m.ready)
	m.ready = m.ready[n:]
	return n, nil
}

func (m *merged) Close() error {
	m.closing.Do(func() { close(m.closed) })
	return m.body.Close()
}
