package h1

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fixture struct {
	*Pool
	t     *testing.T
	dials atomic.Int64
}

// overBoth runs a test against a handler, without TLS and with it.
func overBoth(t *testing.T, handler http.HandlerFunc, test func(*testing.T, *fixture)) {
	for name, start := range map[string]func(http.Handler) *httptest.Server{"plain": httptest.NewServer, "tls": httptest.NewTLSServer} {
		t.Run(name, func(t *testing.T) {
			server, f := start(handler), &fixture{t: t}
			defer server.Close()
			f.Pool = NewPool(func(ctx context.Context) (net.Conn, error) {
				f.dials.Add(1)
				if server.TLS == nil {
					return new(net.Dialer).DialContext(ctx, "tcp", server.Listener.Addr().String())
				}
				dialer := tls.Dialer{Config: server.Client().Transport.(*http.Transport).TLSClientConfig}
				return dialer.DialContext(ctx, "tcp", server.Listener.Addr().String())
			}, Options{IdleLife: time.Minute})
			defer f.CloseIdleConnections()
			test(t, f)
		})
	}
}

func (f *fixture) request(method, path, body string) *http.Request {
	req, err := http.NewRequestWithContext(f.t.Context(), method, "http://agent"+path, strings.NewReader(body))
	require.NoError(f.t, err)
	return req
}

func (f *fixture) call(method, path, body string) (string, error) {
	resp, err := f.RoundTrip(f.request(method, path, body))
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	return string(reply), err
}

func (f *fixture) expect(want, method, path, body string) {
	f.t.Helper()
	got, err := f.call(method, path, body)
	assert.NoError(f.t, err)
	assert.Equal(f.t, want, got)
}

func (f *fixture) kept() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.idle)
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_, _ = w.Write(body)
}

// raw hands the connection to serve on the path /raw, and echoes on any other.
func raw(serve func(net.Conn, *bufio.Reader)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/raw" {
			echo(w, r)
		} else if conn, buffered, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			serve(conn, buffered.Reader)
		}
	}
}

func says(text string) http.HandlerFunc {
	return raw(func(conn net.Conn, rest *bufio.Reader) {
		_, _ = io.WriteString(conn, text)
		_, _ = io.Copy(io.Discard, rest)
	})
}

const okReply = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

func TestOneConnectionCarriesCallAfterCall(t *testing.T) {
	overBoth(t, echo, func(t *testing.T, f *fixture) {
		for _, size := range []int{0, 1, 5000, smallBody, 0} {
			body := strings.Repeat("x", size)
			f.expect(body, http.MethodPost, "/", body)
			f.expect("", http.MethodHead, "/", "")
		}
		assert.EqualValues(t, 1, f.dials.Load())
	})
}

func TestEachCallerGetsItsOwnReply(t *testing.T) {
	overBoth(t, echo, func(_ *testing.T, f *fixture) {
		var callers sync.WaitGroup
		for caller := range 16 {
			callers.Go(func() {
				for i := range 30 {
					body := strings.Repeat(strconv.Itoa(caller)+".", i*i*20)
					f.expect(body, http.MethodPost, "/", body)
				}
			})
		}
		callers.Wait()
	})
}

func TestAReplyThatNobodyAskedForReachesNobody(t *testing.T) {
	const stolen = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nstolen"
	t.Run("with the first", func(t *testing.T) {
		overBoth(t, says(okReply+stolen), func(_ *testing.T, f *fixture) {
			f.expect("ok", http.MethodGet, "/raw", "")
			f.expect("mine", http.MethodPost, "/", "mine")
		})
	})
	idle, sent := make(chan struct{}), make(chan struct{})
	overBoth(t, raw(func(conn net.Conn, rest *bufio.Reader) {
		_, _ = io.WriteString(conn, okReply)
		<-idle
		_, _ = io.WriteString(conn, stolen)
		sent <- struct{}{}
		_, _ = io.Copy(io.Discard, rest)
	}), func(_ *testing.T, f *fixture) {
		f.expect("ok", http.MethodGet, "/raw", "")
		idle <- struct{}{}
		<-sent
		f.expect("mine", http.MethodPost, "/", "mine")
	})
}

func TestAConnectionThatTheServerClosedLosesNoCall(t *testing.T) {
	closed := make(chan struct{})
	overBoth(t, raw(func(conn net.Conn, _ *bufio.Reader) {
		_, _ = io.WriteString(conn, okReply)
		conn.Close()
		closed <- struct{}{}
	}), func(_ *testing.T, f *fixture) {
		f.expect("ok", http.MethodGet, "/raw", "")
		<-closed
		f.expect("mine", http.MethodPost, "/", "mine")
	})
}

func TestOnlyWhatIsSafeIsSentTwice(t *testing.T) {
	var arrivals atomic.Int64
	overBoth(t, raw(func(net.Conn, *bufio.Reader) { arrivals.Add(1) }), func(t *testing.T, f *fixture) {
		arrivals.Store(0)
		f.expect("", http.MethodGet, "/", "")
		_, err := f.call(http.MethodGet, "/raw", "")
		assert.Error(t, err)
		assert.EqualValues(t, 1, arrivals.Load())

		f.Pool = NewPool(f.dial, Options{IdleLife: time.Minute, Repeat: true})
		defer f.CloseIdleConnections()
		for method, want := range map[string]int64{http.MethodGet: 2, http.MethodPost: 1, http.MethodDelete: 1} {
			f.expect("", http.MethodGet, "/", "")
			arrivals.Store(0)
			_, err := f.call(method, "/raw", "")
			assert.Error(t, err)
			assert.Equal(t, want, arrivals.Load(), method)
		}
	})
}

func TestARefusalIsHeardWhileTheBodyIsUnread(t *testing.T) {
	heard := make(chan struct{})
	overBoth(t, raw(func(conn net.Conn, _ *bufio.Reader) {
		_, _ = io.WriteString(conn, okReply)
		<-heard
	}), func(t *testing.T, f *fixture) {
		f.expect("ok", http.MethodPost, "/raw", strings.Repeat("x", 32<<20))
		assert.Zero(t, f.kept())
		heard <- struct{}{}
	})
}

func TestInterimRepliesAreSkipped(t *testing.T) {
	overBoth(t, says("HTTP/1.1 103 Early Hints\r\n\r\n"+okReply), func(_ *testing.T, f *fixture) {
		f.expect("ok", http.MethodGet, "/raw", "")
	})
}

func TestTheHeaderIsBounded(t *testing.T) {
	for _, head := range []string{"HTTP/1.1 200 OK\r\nA: " + strings.Repeat("a", maxHead), strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", maxHead/20)} {
		overBoth(t, says(head), func(t *testing.T, f *fixture) {
			_, err := f.call(http.MethodGet, "/raw", "")
			assert.ErrorContains(t, err, "larger than 64 KiB")
		})
	}
}

func TestACallEndsWithItsContextOrItsBody(t *testing.T) {
	const endless = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
	revoked := errors.New("revoked")
	for _, reply := range []string{"", endless} {
		overBoth(t, says(reply), func(t *testing.T, f *fixture) {
			ctx, cancel := context.WithTimeoutCause(t.Context(), 100*time.Millisecond, revoked)
			defer cancel()
			resp, err := f.RoundTrip(f.request(http.MethodGet, "/raw", "").WithContext(ctx))
			if err == nil {
				defer resp.Body.Close()
				_, err = io.ReadAll(resp.Body)
			}
			assert.ErrorIs(t, err, revoked)
			assert.Zero(t, f.kept())
		})
	}
	overBoth(t, says(endless), func(t *testing.T, f *fixture) {
		resp, err := f.RoundTrip(f.request(http.MethodGet, "/raw", ""))
		require.NoError(t, err)
		go resp.Body.Close()
		_, err = io.ReadAll(resp.Body)
		assert.Error(t, err)
		assert.Zero(t, f.kept())
	})
}

func TestAnUpgradeGivesTheConnection(t *testing.T) {
	overBoth(t, raw(func(conn net.Conn, rest *bufio.Reader) {
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\n\r\nhello ")
		_, _ = io.CopyN(conn, rest, 4)
	}), func(t *testing.T, f *fixture) {
		_, err := f.call(http.MethodGet, "/raw", "")
		require.ErrorContains(t, err, "not asked for")

		req := f.request(http.MethodGet, "/raw", "")
		req.Header.Set("Upgrade", "websocket")
		resp, err := f.RoundTrip(req)
		require.NoError(t, err)
		defer resp.Body.Close()
		_, _ = io.WriteString(resp.Body.(io.Writer), "owls")
		got, _ := io.ReadAll(resp.Body)
		assert.Equal(t, "hello owls", string(got))
	})
}

func TestAFieldCannotForgeAnother(t *testing.T) {
	overBoth(t, echo, func(t *testing.T, f *fixture) {
		for name, value := range map[string]string{"A": "a\r\nParley-Peer: alice", "B": "\x00", "C: c\r\nD": "d"} {
			req := f.request(http.MethodGet, "/", "")
			req.Header[name] = []string{value}
			_, err := f.RoundTrip(req) //nolint:bodyclose // there is none
			assert.ErrorContains(t, err, "cannot be sent")
		}
		assert.Zero(t, f.dials.Load())
	})
}

func TestIdleConnectionsExpire(t *testing.T) {
	overBoth(t, echo, func(t *testing.T, f *fixture) {
		f.opts.IdleLife = 20 * time.Millisecond
		for range 2 {
			f.expect("", http.MethodGet, "/", "")
			assert.Eventually(t, func() bool { return f.kept() == 0 }, 10*time.Second, time.Millisecond)
		}
		assert.EqualValues(t, 2, f.dials.Load())
	})
}

// Whatever passes check is read by net/http as the one request that it was.
func FuzzWriteRequest(f *testing.F) {
	f.Add("POST", "/a%2Fb", "q=1", "Transfer-encoding", "chunked", "0\r\n\r\nGET / HTTP/1.1\r\n\r\n")
	f.Add("GET", "/", "a HTTP/1.1\r\nA: b", "A", " b\t", "")
	f.Add("PUT", "/", "", "A", "b", "")
	f.Fuzz(func(t *testing.T, method, path, query, name, value, body string) {
		req := &http.Request{Method: method, URL: &url.URL{Host: "agent", Opaque: path, RawQuery: query}, Header: http.Header{name: {value}}}
		if body != "" {
			req.Body, req.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
		}
		if check(req) != nil {
			return
		}
		var wire bytes.Buffer
		require.NoError(t, writeRequest(bufio.NewWriter(&wire), req))
		rest := bufio.NewReader(&wire)
		got, err := http.ReadRequest(rest)
		if _, badTarget := errors.AsType[*url.Error](err); badTarget {
			return
		}
		require.NoError(t, err)
		gotBody, _ := io.ReadAll(got.Body)
		assert.Equal(t, []string{method, req.URL.RequestURI(), body}, []string{got.Method, got.RequestURI, string(gotBody)})
		if !isFraming(name) {
			assert.Equal(t, strings.Trim(value, " \t"), got.Header.Get(name))
		}
		assert.Zero(t, rest.Buffered()+wire.Len())
	})
}
