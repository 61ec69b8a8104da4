package connlimit

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestWhatWasPassedOnIsNotHeldAgainstAStranger(t *testing.T) {
	const strangers = 8
	begin := func(r *http.Request) (*Visitor, func()) {
		v := NewDoor(strangers, func(string, string) {}).Enter("192.0.2.1:1", func(string) {})
		_, end := Begin(r.WithContext(v.Context(t.Context())))
		return v, end
	}
	upgrade := httptest.NewRequest(http.MethodGet, "/", nil)
	upgrade.Header.Set("Upgrade", "websocket")
	v, end := begin(upgrade)
	v.received(2 * strangers * share)
	assert.False(t, v.settled.Load(), "a WebSocket was evicted")
	end()
	v.received(2 * strangers * share)
	assert.True(t, v.settled.Load(), "bytes after a refused upgrade went uncounted")

	v, end = begin(httptest.NewRequest(http.MethodGet, "/events", nil))
	defer end()
	for range 4 * strangers {
		v.received(share)
		post, end := Begin(httptest.NewRequestWithContext(v.Context(t.Context()), http.MethodPost, "/", strings.NewReader(strings.Repeat("x", share))))
		_, _ = io.Copy(io.Discard, post.Body)
		end()
	}
	assert.False(t, v.settled.Load(), "posts beside an open stream got it evicted")
}
