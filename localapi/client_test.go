package localapi_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// shortDir keeps a socket's path within the system's limit.
func shortDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "parley")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func serveAt(t *testing.T, socket string, handler http.HandlerFunc) *localapi.Client {
	t.Helper()
	listener, err := net.Listen("unix", socket)
	require.NoError(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}}
	server.Start()
	t.Cleanup(server.Close)
	return &localapi.Client{Socket: socket}
}

func serve(t *testing.T, handler http.HandlerFunc) *localapi.Client {
	t.Helper()
	return serveAt(t, filepath.Join(shortDir(t), "s"), handler)
}

func errorOf[T any](_ T, err error) error { return err }

func TestMethodsUseTheirRoutes(t *testing.T) {
	c := serve(t, func(w http.ResponseWriter, r *http.Request) {
		problem.Local(fault.Forbidden.Errorf("%s %s%s", r.Method, r.Host, r.RequestURI).WithRemedy("Ask.")).Write(w)
	})
	ctx := t.Context()
	for want, err := range map[string]error{
		"GET parley/v1/status":           errorOf(c.Status(ctx)),
		"GET parley/v1/id":               errorOf(c.Identity(ctx)),
		"GET parley/v1/peers":            errorOf(c.Peers(ctx)),
		"PUT parley/v1/peers/bob":        errorOf(c.PutPeer(ctx, localapi.Peer{Name: "bob"})),
		"DELETE parley/v1/peers/a%2F%3F": c.RemovePeer(ctx, "a/?"),
		"POST parley/v1/peers/bob/ping":  errorOf(c.Ping(ctx, "bob")),
		"POST parley/v1/sign":            errorOf(c.Sign(ctx, localapi.Request{})),
		"POST parley/v1/verify":          errorOf(c.Verify(ctx, localapi.Request{})),
	} {
		assert.Equal(t, &localapi.Error{Code: "forbidden", Status: 403, Detail: want, Remedy: "Ask."}, err)
	}
}

func TestRoundTripKeepsHTTPSFromPeersAndTheAPI(t *testing.T) {
	client := &http.Client{Transport: serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Seen", r.Header.Get("Parley-Scheme")+" "+r.Host+r.RequestURI)
	})}
	for target, want := range map[string]string{
		"http://bob/a%2Fb?q=1":  "http bob/a%2Fb?q=1",
		"https://api.example/a": "https api.example/a",
		"https://parley/v1/id":  "https parley:443/v1/id",
	} {
		resp, err := client.Get(target)
		require.NoError(t, err)
		resp.Body.Close()
		assert.Equal(t, want, resp.Header.Get("Seen"))
		assert.Equal(t, target, resp.Request.URL.String())
		assert.Empty(t, resp.Request.Header, "the caller's request was changed")
	}
}

func TestTheZeroClientFindsItsSocket(t *testing.T) {
	dir := shortDir(t)
	t.Setenv("PARLEY_HOME", "")
	t.Setenv("PARLEY_SOCKET", "")
	for _, c := range [][2]string{{"HOME", ".parley/parley.sock"}, {"PARLEY_HOME", "parley.sock"}, {"PARLEY_SOCKET", ""}} {
		t.Setenv(c[0], filepath.Join(dir, c[0]))
		_, err := (&localapi.Client{Wait: -1}).Status(t.Context())
		assert.EqualError(t, err, "daemon_not_running: no daemon answers at "+filepath.Join(dir, c[0], c[1]))
	}
}

func TestTheClientWaitsForADaemonThatIsStarting(t *testing.T) {
	socket := filepath.Join(shortDir(t), "s")
	done := make(chan error)
	go func() { done <- (&localapi.Client{Socket: socket, Wait: time.Minute}).RemovePeer(t.Context(), "bob") }()
	time.Sleep(50 * time.Millisecond)
	serveAt(t, socket, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
	assert.NoError(t, <-done)
}

func TestALogThatBreaksOffEndsInAnError(t *testing.T) {
	c := serve(t, func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "/v1/log?last=2&follow=true", r.RequestURI)
		fmt.Fprint(w, `{"peer":"a"}`+"\n"+`{"peer":"b"}`+"\n")
		assert.NoError(t, http.NewResponseController(w).Flush())
		panic(http.ErrAbortHandler)
	})
	var got []string
	for d, err := range c.Log(t.Context(), 2, true) {
		got = append(got, fmt.Sprintf("%s %v", d.Peer, err))
	}
	assert.Equal(t, []string{"a <nil>", "b <nil>", " unexpected EOF"}, got)
}

func TestResponseErrorGoesByTheFieldAndKeepsTheBody(t *testing.T) {
	const body = `{"code":"other","status":200}`
	resp := &http.Response{StatusCode: http.StatusForbidden, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body))}
	assert.Nil(t, localapi.ResponseError(resp), "the agent's own refusal")
	resp.Header.Set("Parley-Error", "route_unknown")
	assert.Equal(t, &localapi.Error{Code: "route_unknown", Status: 403, Remedy: fault.RouteUnknown.Remedy()}, localapi.ResponseError(resp))
	assert.NoError(t, iotest.TestReader(resp.Body, []byte(body)))
}
