// Package sse reads a stream of server-sent events, one event at a time.
package sse

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
)

// IsStream reports whether the most lenient client would read a response as events.
func IsStream(h http.Header) bool { return namesEvents(h["Content-Type"]) }

// IsAsked reports whether a request accepts events by name.
func IsAsked(h http.Header) bool { return namesEvents(h["Accept"]) }

func namesEvents(values []string) bool {
	return slices.ContainsFunc(values, func(v string) bool { return strings.Contains(strings.ToLower(v), "text/event-stream") })
}

// An Event is all up to a blank line. One of only comments has no Data.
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

// A Reader never waits for more than the event that it returns.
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
		if r.afterCR = end >= 0 && chunk[end] == '\r'; end >= 0 {
			chunk = chunk[:end]
		}
		if line = append(line, chunk...); len(line) > room {
			return nil, fmt.Errorf("an event is larger than %d bytes", r.limit)
		}
		if _, _ = r.in.Discard(len(chunk)); end < 0 {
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
	return &rewritten{Closer: body, events: NewReader(body, limit), edit: edit}
}

type rewritten struct {
	io.Closer
	events *Reader
	edit   func(*Event) error
	ready  []byte
}

func (r *rewritten) Read(p []byte) (int, error) {
	if len(r.ready) == 0 {
		e, err := r.events.Next()
		if err == nil && len(e.Data) > 0 {
			err = r.edit(e)
		}
		if err != nil {
			return 0, err
		}
		r.ready = e.Bytes()
	}
	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}
