package proxy

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// A lastMoment is a response that ends just as its deadline is being set.
type lastMoment struct {
	*httptest.ResponseRecorder
	setting chan struct{}
	set     atomic.Bool
}

func (l *lastMoment) SetWriteDeadline(time.Time) error {
	close(l.setting)
	time.Sleep(20 * time.Millisecond)
	l.set.Store(true)
	return nil
}

func (l *lastMoment) Read([]byte) (int, error) {
	<-l.setting
	return 0, io.EOF
}

func TestRelayIsDoneWithTheResponseWhenItReturns(t *testing.T) {
	ctx, hangUp := context.WithCancel(t.Context())
	hangUp()
	w := &lastMoment{ResponseRecorder: httptest.NewRecorder(), setting: make(chan struct{})}
	Relay(ctx, w, nil, &http.Response{StatusCode: http.StatusOK, ContentLength: -1, Body: io.NopCloser(w)})
	assert.True(t, w.set.Load())
}

func TestForbidSharedCaching(t *testing.T) {
	for sent, want := range map[string]string{
		"": "private", "Public, max-age=60, S-Maxage=600": "private, max-age=60", "no-store": "no-store", "max-age=1, private": "max-age=1, private",
		"no-cache": "no-cache", `private="Set-Cookie"`: `private, private="Set-Cookie"`,
	} {
		h := http.Header{"Cache-Control": {sent}}
		ForbidSharedCaching(h)
		assert.Equal(t, []string{want}, h["Cache-Control"], sent)
	}
}
