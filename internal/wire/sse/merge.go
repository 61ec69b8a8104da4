package sse

import (
	"context"
	"io"
	"strings"
)

// IsEndpoint reports whether a client might take e for the event in which an MCP
// server says where to post.
func (e *Event) IsEndpoint() bool { return strings.EqualFold(strings.TrimSpace(e.Type), "endpoint") }

// Message returns an event of the default type.
func Message(data []byte) *Event {
	return &Event{Type: "message", Data: data, other: []byte("event: message\n")}
}

// Merge returns the stream in body with the events from ours inserted between its own, which may have up to
// limit bytes. It calls done once it has read from body for the last time.
func Merge(body io.ReadCloser, limit int, ours <-chan *Event, done func()) io.ReadCloser {
	open, stop := context.WithCancel(context.Background())
	theirs := make(chan *Event)
	var ended error // why theirs is closed
	go func() {
		defer close(theirs)
		defer done()
		ended = pump(open, NewReader(body, limit), theirs)
	}()
	return &stream{body: body, stop: stop, next: func() (e *Event, _ error) {
		select {
		case e = <-ours:
		case e = <-theirs:
		}
		if e == nil {
			return nil, ended
		}
		return e, nil
	}}
}

func pump(ctx context.Context, from *Reader, to chan<- *Event) error {
	for {
		e, err := from.Next()
		if err != nil {
			return err
		}
		select {
		case to <- e:
		case <-ctx.Done():
			return io.ErrClosedPipe
		}
	}
}
