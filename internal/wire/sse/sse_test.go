package sse

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func rewrite(r io.Reader) (string, error) {
	out, err := io.ReadAll(Rewrite(io.NopCloser(r), 64, func(*Event) error { return nil }))
	return string(out), err
}

var spellings = map[string]string{
	"\ufeffevent: a\r\nid: 1\rdata:x\ndata:  y\r\n\r\n": "event: a\nid: 1\ndata: x\ndata:  y\n\n",
	"id: 1\nretry: 5\ndata\n\n":                         "id: 1\nretry: 5\ndata: \n\n",
	": ping\n":                                          ": ping\n\n",
	"Data: x\n data: y\ndata: z\n\n":                    "data: z\n\n",
	"data: whole\n\ndata: cut short\n":                  "data: whole\n\n",
}

func TestRewriteHasOneSpelling(t *testing.T) {
	for stream, want := range spellings {
		got, err := rewrite(strings.NewReader(stream))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestEventIsBounded(t *testing.T) {
	for _, stream := range []string{strings.Repeat("a", 65), strings.Repeat("data\n", 17)} {
		_, err := rewrite(strings.NewReader(stream))
		assert.ErrorContains(t, err, "larger than 64")
	}
}

func TestEventDoesNotWaitForTheNext(t *testing.T) {
	for _, end := range []string{"\n\n", "\r\r", "\r\n\r"} {
		e, err := NewReader(io.MultiReader(strings.NewReader("data: a"+end), iotest.ErrReader(errors.New("read on"))), 64).Next()
		require.NoError(t, err)
		assert.Equal(t, "a", string(e.Data))
	}
}

func TestEditCannotAddAField(t *testing.T) {
	assert.Equal(t, "event: message\ndata: a\ndata: event: b\ndata: id: c\n\n", string(Message([]byte("a\revent: b\nid: c")).Bytes()))
}

func TestIsStream(t *testing.T) {
	for value, want := range map[string]bool{"Text/Event-Stream": true, "text/event-stream; a=1; a=2": true, "application/json": false} {
		assert.Equal(t, want, IsStream(http.Header{"Content-Type": {value}}), value)
	}
}

func TestMergeKeepsEventsWhole(t *testing.T) {
	in, server := io.Pipe()
	ours, done := make(chan *Event, 1), make(chan struct{})
	stream := Merge(in, 64, ours, func() { close(done) })
	events := NewReader(stream, 64)
	next := func() string {
		e, err := events.Next()
		require.NoError(t, err)
		return string(e.Data)
	}
	_, _ = io.WriteString(server, "data: the")
	ours <- Message([]byte("ours"))
	assert.Equal(t, "ours", next())
	_, _ = io.WriteString(server, "irs\n\ndata: unread\n\n")
	assert.Equal(t, "theirs", next())
	require.NoError(t, stream.Close())
	<-done
	_, err := events.Next()
	assert.ErrorIs(t, err, io.ErrClosedPipe)
}

func eventsOf(r io.Reader) (events []Event) {
	for reader := NewReader(r, 1<<20); ; {
		e, err := reader.Next()
		if err != nil {
			return events
		} else if e.Data != nil {
			events = append(events, Event{Type: e.Type, ID: e.ID, Data: e.Data}) // a comment may move
		}
	}
}

// FuzzReader requires that neither the chunks of a stream nor our rewriting changes its events.
func FuzzReader(f *testing.F) {
	for stream := range spellings {
		f.Add(stream)
	}
	f.Fuzz(func(t *testing.T, stream string) {
		events := eventsOf(strings.NewReader(stream))
		require.Equal(t, events, eventsOf(iotest.OneByteReader(strings.NewReader(stream))))
		require.Equal(t, events, eventsOf(Rewrite(io.NopCloser(strings.NewReader(stream)), 1<<20, func(*Event) error { return nil })))
	})
}
