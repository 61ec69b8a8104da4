//go:build unix

package stdio

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/sse"
)

const (
	testLimit = 1 << 20
	patience  = 20 * time.Second
)

type host struct {
	*Pool
	t       *testing.T
	route   config.Route
	elapsed atomic.Int64
	output  bytes.Buffer // to be read after Close
}

func newHost(t *testing.T) *host {
	h := &host{t: t, route: config.Route{Path: "/mcp", Command: []string{must(os.Executable()), "serve"}}}
	h.Pool = NewPool(hclog.New(&hclog.LoggerOptions{Output: &h.output}), func() time.Time { return time.Now().Add(time.Duration(h.elapsed.Load())) })
	t.Cleanup(h.Close)
	return h
}

func (h *host) awaitRunning(n int) {
	h.t.Helper()
	require.Eventually(h.t, func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		return len(h.running) == n
	}, patience, time.Millisecond)
}

// A guest is a caller, with a session once it has opened one.
type guest struct {
	*host
	caller Caller
	header http.Header
}

func (h *host) guest(id, sponsor string) *guest {
	return &guest{h, Caller{id, sponsor}, http.Header{"Parley-Caller": {id}}}
}

func (g *guest) do(method, body string) *http.Response {
	req := must(http.NewRequestWithContext(g.t.Context(), method, "http://stdio/mcp", strings.NewReader(body)))
	req.Header = g.header.Clone()
	resp, err := g.Upstream(&g.route, g.caller, testLimit).RoundTrip(req)
	require.NoError(g.t, err)
	g.t.Cleanup(func() { resp.Body.Close() })
	return resp
}

func (g *guest) post(method string) *http.Response {
	meta := `"progressToken":"p"`
	if g.header[mcp.SessionField] == nil && method != mcp.MethodInitialize {
		meta += `,"` + mcp.MetaVersion + `":"2026-07-28"`
	}
	return g.do(http.MethodPost, fmt.Sprintf(`{"jsonrpc":"2.0","id":"a","method":%q,"params":{"_meta":{%s}}}`, method, meta))
}

func (g *guest) open() *guest {
	resp := g.post(mcp.MethodInitialize)
	require.Equal(g.t, http.StatusOK, resp.StatusCode)
	g.header.Set(mcp.SessionField, resp.Header.Get(mcp.SessionField))
	return g
}

// first returns a reply's next message.
func first(resp *http.Response) mcp.Object {
	if sse.IsStream(resp.Header) {
		return must(mcp.ParseObject(must(sse.NewReader(resp.Body, testLimit).Next()).Data))
	}
	return must(mcp.ParseObject(must(io.ReadAll(resp.Body))))
}

func (g *guest) knows(what string) string { return string(first(g.post("ping")).At("result", what)) }

func TestEnvironmentNamesOnlyTheCaller(t *testing.T) {
	t.Setenv("PARLEY_SOCKET", "/the/socket")
	t.Setenv("PARLEY_PEER", "forged")
	t.Setenv("API_KEY", "kept")
	g := newHost(t).guest("alice", "alice")
	g.header.Set("Parley-Token", "a-token")
	env := g.knows("env")
	assert.Contains(t, env, `"PARLEY_CALLER=alice"`)
	assert.Contains(t, env, `"API_KEY=kept"`)
	assert.Equal(t, 1, strings.Count(env, `"PARLEY_`))
}

func TestNoProcessIsShared(t *testing.T) {
	h := newHost(t)
	alice, anyone := h.guest("alice", "alice"), h.guest("", "")
	pid := alice.knows("pid")
	assert.Equal(t, pid, alice.knows("pid"))
	assert.NotEqual(t, pid, h.guest("carol", "alice").knows("pid"))
	assert.NotEqual(t, anyone.knows("pid"), anyone.knows("pid"))
	alice.header.Set("Parley-Grants", "more")
	assert.NotEqual(t, pid, alice.knows("pid"))

	thief := h.guest("carol", "carol")
	thief.header = alice.open().header
	assert.Equal(t, http.StatusNotFound, thief.post("ping").StatusCode)
	assert.Equal(t, http.StatusNotFound, thief.do(http.MethodDelete, "").StatusCode)
	assert.Equal(t, http.StatusOK, alice.post("ping").StatusCode)
}

func TestAMessageIsOneLine(t *testing.T) {
	g := newHost(t).guest("alice", "alice").open()
	const smuggled = `{"jsonrpc":"2.0","id":9,"method":"crash"}`
	resp := g.do(http.MethodPost, "{\"jsonrpc\":\"2.0\",\r\n\"id\":1,\"method\":\"ping\",\"params\":{\"n\":12345678901234567890,\"x\":\n"+smuggled+"\n}}\n")
	heard := string(first(resp).At("result", "heard"))
	assert.Contains(t, heard, `\"n\":12345678901234567890,\"x\":{`)
	assert.NotEmpty(t, g.knows("pid"))
}

func TestClientsOfOneCallerMayUseOneID(t *testing.T) {
	g := newHost(t).guest("alice", "alice")
	streams := []*http.Response{g.post("hold"), g.post("hold")}
	for _, resp := range streams {
		assert.Equal(t, "p", first(resp).Text("params", "progressToken"))
	}
	var release sync.WaitGroup
	defer release.Wait()
	release.Go(func() { g.post("release") })
	for _, resp := range streams {
		m := first(resp)
		assert.Equal(t, "a hold", m.Text("id")+" "+m.Text("result", "method"))
	}
}

func TestAnAbandonedAnswerGoesNowhere(t *testing.T) {
	g := newHost(t).guest("alice", "alice").open()
	g.post("hold").Body.Close()
	m := first(g.post("release"))
	assert.Equal(t, "release", m.Text("result", "method"))
	assert.NotContains(t, string(m.At("result", "heard")), mcp.MethodCancelled, "in a session, hanging up does not cancel")
}

func TestCancellation(t *testing.T) {
	g := newHost(t).guest("alice", "alice")
	g.post("hold").Body.Close()
	assert.Contains(t, g.knows("heard"), `{\"requestId\":1}`)

	held := g.open().post("hold")
	assert.Equal(t, http.StatusAccepted, g.do(http.MethodPost, `{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":"a"}}`).StatusCode)
	assert.NotContains(t, string(must(io.ReadAll(held.Body))), "result")
	assert.Contains(t, g.knows("heard"), `{\"requestId\":2}`)
}

func TestNewsReachesTheGETStream(t *testing.T) {
	g := newHost(t).guest("alice", "alice").open()
	g.do(http.MethodPost, `{"jsonrpc":"2.0","method":"announce"}`)
	older := g.do(http.MethodGet, "")
	assert.Equal(t, "news", first(older).Method())
	g.do(http.MethodGet, "")
	assert.Empty(t, must(io.ReadAll(older.Body)))
}

func TestACrashAnswersAndForgets(t *testing.T) {
	for method, why := range map[string]error{"crash": errExited, "flood": errOversize} {
		g := newHost(t).guest("alice", "alice").open()
		held := g.post("hold")
		first(held)
		for _, m := range []mcp.Object{first(g.post(method)), first(held)} {
			assert.Equal(t, "a", m.Text("id"))
			assert.Contains(t, m.Text("error", "message"), "connection_lost: "+why.Error())
		}
		assert.Equal(t, http.StatusNotFound, g.post("ping").StatusCode)
	}
}

func TestProcessesEnd(t *testing.T) {
	for name, end := range map[string]func(*guest){
		"delete": func(g *guest) { g.do(http.MethodDelete, "") },
		"idle":   func(g *guest) { g.elapsed.Add(int64(idleTime)); g.Sweep() },
		"config": func(g *guest) { g.Keep([]config.Route{{Path: "/mcp", Command: []string{"other"}}}) },
		"stop":   func(g *guest) { g.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newHost(t).guest("alice", "alice").open()
			g.Sweep()
			g.Keep([]config.Route{g.route})
			// The pipe reads as ended only when the process and its child both have.
			fifo := filepath.Join(t.TempDir(), "fifo")
			require.NoError(t, syscall.Mkfifo(fifo, 0o600))
			opened := make(chan *os.File)
			go func() { opened <- must(os.Open(fifo)) }()
			require.Equal(t, http.StatusOK, g.do(http.MethodPost, fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"resist","params":{"fifo":%q}}`, fifo)).StatusCode)
			pipe := <-opened
			defer pipe.Close()
			_ = pipe.SetReadDeadline(time.Now().Add(patience))

			end(g)
			assert.Equal(t, http.StatusNotFound, g.post("ping").StatusCode)
			_, err := io.ReadAll(pipe)
			assert.NoError(t, err)
			g.awaitRunning(0)
		})
	}
}

func TestAnOpenStreamIsNotIdle(t *testing.T) {
	g := newHost(t).guest("alice", "alice").open()
	g.do(http.MethodGet, "")
	g.elapsed.Add(int64(2 * idleTime))
	g.Sweep()
	assert.Equal(t, http.StatusOK, g.post("ping").StatusCode)
}

func TestProcessesAreBounded(t *testing.T) {
	h := newHost(t)
	fill := func(sponsor string, n int) (last *http.Response) {
		for i := range n {
			last = h.guest(fmt.Sprint(sponsor, i), sponsor).open().do(http.MethodGet, "")
		}
		resp := h.guest("one more", sponsor).post(mcp.MethodInitialize)
		assert.Equal(t, http.StatusTooManyRequests, resp.StatusCode)
		assert.Regexp(t, "^rate_limited", first(resp).Text("error", "message"))
		return last
	}
	fill("", maxUnsponsored)
	var last *http.Response
	for i := range maxSponsored / maxPerSponsor {
		last = fill(fmt.Sprint("peer", i), maxPerSponsor)
	}
	last.Body.Close()
	fill("late", 0)
	h.guest("takes the idle one's place", fmt.Sprint("peer", maxSponsored/maxPerSponsor-1)).open()
	h.awaitRunning(maxUnsponsored + maxSponsored)
}

func TestTheLogIsEscapedAndBounded(t *testing.T) {
	g := newHost(t).guest("alice", "alice")
	assert.NotNil(t, first(g.post("chatter"))["result"])
	g.Close()
	log := g.output.String()
	assert.Contains(t, log, "x1b[2Jyyy")
	assert.NotContains(t, log, "\x1b")
	assert.NotContains(t, log, strings.Repeat("y", maxLogLine))
	assert.Less(t, strings.Count(log, "\n"), 2500)
}

func TestWhatStartsNoProcess(t *testing.T) {
	g := newHost(t).guest("alice", "alice")
	assert.Equal(t, http.StatusMethodNotAllowed, g.do(http.MethodGet, "").StatusCode)
	for _, body := range []string{"", "[]", `{"jsonrpc":"2.0","id":1,"method":"ping"}`, `{"jsonrpc":"2.0","method":"initialize"}`} {
		assert.Equal(t, http.StatusBadRequest, g.do(http.MethodPost, body).StatusCode, body)
	}
	g.header.Set("Origin", "http://page.example")
	assert.Equal(t, http.StatusForbidden, g.post(mcp.MethodInitialize).StatusCode)
	assert.Empty(t, g.running)
}
