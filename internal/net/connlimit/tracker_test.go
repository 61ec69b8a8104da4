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
	begin := func(r *http.Request) (*Conn, func()) {
		v := NewTracker(strangers, func(string, string) {}).Track("192.0.2.1:1", func(string) {})
		_, end := Begin(r.WithContext(v.Context(t.Context())))
		return v, end
	}
	upgrade := httptest.NewRequest(http.MethodGet, "/", nil)
	upgrade.Header.Set("Upgrade", "websocket")
	v, end := begin(upgrade)
	v.received(2 * strangers * memoryPerStranger)
	assert.False(t, v.exempt.Load(), "a WebSocket was evicted")
	end()
	v.received(2 * strangers * memoryPerStranger)
	assert.True(t, v.exempt.Load(), "bytes after a refused upgrade went uncounted")

	v, end = begin(httptest.NewRequest(http.MethodGet, "/events", nil))
	defer end()
	for range 4 * strangers {
		v.received(memoryPerStranger)
		post, end := Begin(httptest.NewRequestWithContext(v.Context(t.Context()), http.MethodPost, "/", strings.NewReader(strings.Repeat("x", memoryPerStranger))))
		_, _ = io.Copy(io.Discard, post.Body)
		end()
	}
	assert.False(t, v.exempt.Load(), "posts beside an open stream got it evicted")
}
