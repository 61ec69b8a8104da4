// Package sse reads and rewrites a stream of server-sent events, one event at a time. Start with [Reader].
package sse

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
)

// IsStream reports whether the most lenient client would read a response as events.
func IsStream(h http.Header) bool { return namesEvents(h["Content-Type"]) }

// IsAsked reports whether a request's Accept header names server-sent events.
func IsAsked(h http.Header) bool { return namesEvents(h["Accept"]) }

func namesEvents(values []string) bool {
	return slices.ContainsFunc(values, func(v string) bool { return strings.Contains(strings.ToLower(v), "text/event-stream") })
}

// An Event is everything up to a blank line. An event that has only comments has no Data.
type Event struct {
	Type, ID string
	Data     []byte

	// other is the lines that are not data, each ending in LF.
	other []byte
}

// Bytes writes e out, in the one spelling that every client reads alike.
func (e *Event) Bytes() []byte {
	out := bytes.Clone(e.other)
	if e.Data != nil {
		// A rewritten value may have brought a CR, which would end the line.
		for line := range bytes.SplitSeq(bytes.ReplaceAll(e.Data, []byte("\r"), []byte("\n")), []byte("\n")) {
			out = append(append(append(out, "data: "...), line...), '\n')
		}
	}
	return append(out, '\n')
}

// A Reader reads events. It never waits for input beyond the event that it returns.
type Reader struct {
	in    *bufio.Reader
	limit int

	begun, afterCR bool
}

// NewReader returns a reader of events of up to limit bytes each.
func NewReader(r io.Reader, limit int) *Reader { return &Reader{in: bufio.NewReader(r), limit: limit} }

// Next returns the next event. At the stream's end it returns [io.EOF], and
// drops an event that was cut short, as every client does.
func (r *Reader) Next() (*Event, error) {
	e := &Event{}
	for room := r.limit; ; {
		line, err := r.line(room)
		if err != nil {
			return nil, err
		}
		if len(line) == 0 {
			return e, nil
		}
		room -= len(line)
		e.add(line)
		if line[0] == ':' && len(e.other) == len(line)+1 && e.Data == nil {
			return e, nil // a keep-alive need not be followed by a blank line
		}
	}
}

func (e *Event) add(line []byte) {
	name, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimPrefix(value, []byte(" "))
	switch string(name) {
	case "data":
		if e.Data == nil {
			e.Data = append([]byte{}, value...)
		} else {
			e.Data = append(append(e.Data, '\n'), value...)
		}
		return
	case "event":
		e.Type = string(value)
	case "id":
		e.ID = string(value)
	case "retry", "":
	default:
		return // a lenient client might take it for one of the above
	}
	e.other = append(append(e.other, line...), '\n')
}

// line returns a line, which ends in CR, LF or both.
func (r *Reader) line(room int) (line []byte, err error) {
	for {
		if _, err := r.in.Peek(1); err != nil {
			return nil, err
		}
		chunk, _ := r.in.Peek(r.in.Buffered())
		if secondHalf := r.afterCR && chunk[0] == '\n'; secondHalf {
			r.afterCR = false
			_, _ = r.in.Discard(1)
			continue
		}
		end := bytes.IndexAny(chunk, "\r\n")
		r.afterCR = end >= 0 && chunk[end] == '\r'
		if end >= 0 {
			chunk = chunk[:end]
		}
		line = append(line, chunk...)
		if len(line) > room {
			return nil, fmt.Errorf("an event is larger than %d bytes", r.limit)
		}
		_, _ = r.in.Discard(len(chunk))
		if end < 0 {
			continue
		}
		_, _ = r.in.Discard(1)
		if !r.begun {
			r.begun, line = true, bytes.TrimPrefix(line, []byte("\ufeff"))
		}
		return line, nil
	}
}

// Rewrite returns the stream with each event that has data passed through edit,
// whose error breaks the stream off.
func Rewrite(body io.ReadCloser, limit int, edit func(*Event) error) io.ReadCloser {
	events := NewReader(body, limit)
	return &stream{body: body, stop: func() {}, next: func() (*Event, error) {
		e, err := events.Next()
		if err == nil && len(e.Data) > 0 {
			err = edit(e)
		}
		return e, err
	}}
}

// A stream is a body that is made of the events that next returns.
type stream struct {
	body  io.Closer
	next  func() (*Event, error)
	stop  func()
	ready []byte
}

func (s *stream) Read(p []byte) (int, error) {
	if len(s.ready) == 0 {
		e, err := s.next()
		if e == nil || err != nil {
			return 0, err
		}
		s.ready = e.Bytes()
	}
	n := copy(p, s.ready)
	s.ready = s.ready[n:]
	return n, nil
}

func (s *stream) Close() error {
	s.stop()
	return s.body.Close()
}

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
