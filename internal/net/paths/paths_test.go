package paths

import (
	"context"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A fake takes rtt to connect, and fails each request with err.
type fake struct {
	origin         origin.Origin
	kind           string
	rtt            time.Duration
	err            error
	connects, sent atomic.Int32
}

func (f *fake) Origin() origin.Origin { return f.origin }

func (f *fake) Connect(ctx context.Context) (string, time.Duration, error) {
	f.connects.Add(1)
	select {
	case <-time.After(f.rtt):
		return f.kind, f.rtt, nil
	case <-ctx.Done():
		return "", 0, fault.Unreachable.Errorf("%w", ctx.Err())
	}
}

func (f *fake) RoundTrip(*http.Request) (*http.Response, error) {
	if f.sent.Add(1); f.err != nil {
		return nil, f.err
	}
	return &http.Response{Body: http.NoBody}, nil
}

func (*fake) CloseIdleConnections() {}

func setOf(t *testing.T, fakes ...*fake) *Set {
	var paths []Path
	for i, f := range fakes {
		f.origin = origin.Origin{Scheme: "https", Authority: string(rune('a' + i))}
		paths = append(paths, f)
	}
	s := NewSet(time.Now, paths...)
	t.Cleanup(s.CloseIdleConnections)
	return s
}

// call returns the endpoint's name, and how long the call took.
func call(s *Set, method string) (string, time.Duration, error) {
	start := time.Now()
	_, o, err := s.RoundTrip(context.Background(), func(o origin.Origin) (*http.Request, error) { //nolint:bodyclose // it is empty
		return &http.Request{Method: method, URL: o.URL("/")}, nil
	})
	return o.Authority, time.Since(start), err
}

func TestChoice(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		paths        []*fake
		first, later string
		wait         time.Duration
	}{
		"fastest":               {[]*fake{{rtt: time.Hour}, {rtt: 50 * ms}, {rtt: 5 * ms}}, "c", "c", 5 * ms},
		"direct before relayed": {[]*fake{{kind: Libp2pRelayed, rtt: ms}, {rtt: 60 * ms}}, "b", "b", 60 * ms},
		"relayed until direct":  {[]*fake{{kind: Libp2pRelayed, rtt: ms}, {rtt: 900 * ms}}, "a", "b", gracePeriod + 2*ms},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := setOf(t, c.paths...)
				used, took, err := call(s, http.MethodPost)
				require.NoError(t, err)
				assert.Equal(t, c.first, used)
				assert.Equal(t, c.wait, took)
				time.Sleep(time.Second)
				used, _, _ = call(s, http.MethodPost)
				assert.Equal(t, c.later, used)
			})
		})
	}
}

func TestOnlyWhatIsSafeIsSentAgain(t *testing.T) {
	for name, c := range map[string]struct {
		method    string
		err, want error
		sent      int32
	}{
		"a lost POST":    {http.MethodPost, io.EOF, io.EOF, 1},
		"a lost GET":     {http.MethodGet, io.EOF, io.EOF, 2},
		"an unsent POST": {http.MethodPost, fault.Unreachable.Errorf("closed"), nil, 3},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				broken, spare := &fake{err: c.err}, &fake{rtt: time.Millisecond}
				_, _, err := call(setOf(t, broken, spare), c.method)
				require.ErrorIs(t, err, c.want)
				assert.Equal(t, c.sent, broken.sent.Load()+spare.sent.Load())
			})
		})
	}
}

func TestAQuietPathIsProved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		only := &fake{rtt: 10 * time.Millisecond}
		s := setOf(t, only)
		for _, pause := range []time.Duration{0, 90 * time.Millisecond, 90 * time.Millisecond, 110 * time.Millisecond} {
			time.Sleep(pause)
			_, _, err := call(s, http.MethodPost)
			require.NoError(t, err)
		}
		assert.EqualValues(t, 2, only.connects.Load())
	})
}

func TestBusy(t *testing.T) {
	var m meter
	now := time.Now()
	m.add(busyCalls, busyBytes, now)
	assert.False(t, m.busy(now))
	m.add(1, 0, now)
	assert.True(t, m.busy(now))
	assert.False(t, m.busy(now.Add(busyFor)))
}

// switching answers every request with a 101 whose body never ends.
type switching struct {
	fake
	body io.ReadCloser
}

func (s *switching) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusSwitchingProtocols, Body: s.body}, nil
}

func TestAnUpgradeThatWasNotAskedForFailsOnAnyPath(t *testing.T) {
	body, server := io.Pipe()
	s := NewSet(time.Now, &switching{fake{origin: origin.Origin{Scheme: "libp2p", Authority: "a"}}, body})
	t.Cleanup(s.CloseIdleConnections)
	_, _, err := call(s, http.MethodPost)
	require.ErrorContains(t, err, "not asked for")
	_, err = server.Write([]byte("more"))
	assert.ErrorIs(t, err, io.ErrClosedPipe)
}
