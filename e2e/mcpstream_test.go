package e2e

import (
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/localapi"
)

func TestMCPStreamLastsAsLongAsItsAuthority(t *testing.T) {
	for name, end := range map[string]func(c mcpCast, token string){
		"revoked": func(c mcpCast, token string) { c.bob.revokes(token) },
		"expired": func(c mcpCast, _ string) { c.advance(time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newMCPCast(t, mcpRoute, "")
			client, token := c.delegated(localapi.Grant{})
			events := client.listen()
			c.advance(5 * time.Minute)
			c.server.chunks <- "data: {}\n\n"
			assert.Equal(t, "{}", events.data())
			end(c, token)
			events.breaks()
		})
	}
}

func TestMCPServerMayEndItsStream(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	events := c.alice.listen()
	c.server.chunks <- "data: cut sh"
	c.server.chunks <- ""
	_, err := events.Next()
	assert.Equal(t, io.EOF, err)
}

// openOldSession has the server announce an endpoint, and returns alice at the one that she is told.
func (c mcpCast) openOldSession(announced string) (mcpClient, mcpStream) {
	events := c.alice.at("/sse").listen()
	c.server.chunks <- "event: endpoint\ndata: " + announced + "\n\n"
	return c.alice.at(events.data()), events
}

func TestMCPEndpointWorks(t *testing.T) {
	for other, path := range map[string]string{"": "/sse", "{path: /messages, protocol: mcp}": "/messages/", "{path: /}": "/sse"} {
		c := newMCPCast(t, "routes: [{path: /sse, protocol: mcp}, "+other+"]", "/team")
		for _, announced := range []string{"/messages/", "/team/messages/", "messages/", "http://" + c.address + "/team/messages/"} {
			client, events := c.openOldSession(announced + "?sid=hidden")
			assert.Regexp(t, `^http://bob`+path+`\?session_id=\w+$`, client.url)
			assert.NotContains(t, client.url, "hidden")
			assert.Equal(t, "/team/messages/?sid=hidden", client.calls("search").echo().Target)
			c.server.chunks <- ""
			_, err := events.Next()
			require.Equal(t, io.EOF, err)
			client.calls("search").refusedByMCP(fault.SessionUnknown)
		}
	}
}

func TestMCPOldSession(t *testing.T) {
	c := newMCPCast(t, "routes: [{path: /sse, protocol: mcp}, {path: /messages, protocol: mcp}]", "")
	client, events := c.openOldSession("/messages/?session_id=abc")
	client.ask("initialize", `{"clientInfo":{"name":"owl"}}`).echo()
	assert.Equal(t, "owl", client.ask("tools/list", "{}").echo().Header.Get("Parley-Client"))
	c.server.chunks <- "event: message\ndata: " + mcpTools + "\n\n"
	assert.Equal(t, alicesToolsOnly, events.data())

	before := c.server.calls.Load()
	assert.Equal(t, http.StatusAccepted, client.calls("delete").Status)
	requireMCPError(t, events.data(), fault.AIPScopeInsufficient)
	for _, target := range []string{strings.TrimPrefix(client.url, "http://bob"), "/messages/?session_id=abc", "/messages/?a&session%5Fid=abc"} {
		c.carol.at(target).calls("search").refusedByMCP(fault.SessionUnknown)
	}
	assert.Equal(t, before, c.server.calls.Load())

	require.NoError(t, events.Close())
	eventually(t, "the session ends with its stream", func() bool { return client.calls("search").Status == http.StatusNotFound })
}

// The route reads nothing, so the sender gets the event as a hostile peer would write it.
func TestMCPEndpointCannotSteerTheAgent(t *testing.T) {
	c := newMCPCast(t, `routes: [{path: /mcp, capability: "tool:search"}]`, "")
	announce := func(event, endpoint string, header ...string) mcpStream {
		header = append([]string{"Content-Type", "Text/Event-Stream; a; a"}, header...)
		c.server.answers(http.StatusOK, fmt.Sprintf("data: first\n\nevent: %s\ndata: %s\n\n", event, endpoint), header...)
		events := c.alice.listen()
		require.Equal(t, "first", events.data())
		return events
	}
	for _, endpoint := range []string{"http://parley/v1/peers", "//parley/v1", "http://carol/mcp", " http://localhost/v1", "https://api.example/"} {
		announce("endpoint", endpoint).breaks(endpoint)
	}
	announce(" Endpoint", "//parley/v1").breaks()
	assert.Equal(t, "/%5Cparley/v1", announce("endpoint", `/\parley/v1`).data())
	assert.Equal(t, "/%0A/parley/v1", announce("endpoint", "/\ndata: /parley/v1").data())
	assert.Equal(t, "/m?s=1", announce("endpoint", c.bob.Endpoints[0]+"/m?s=1").data())
	assert.Equal(t, `{"url": "a:b"}`, announce("endpoint", `{"url": "a:b"}`).data())

	c.server.answers(http.StatusOK, "", "Content-Type", "text/event-stream", "Content-Encoding", "gzip")
	c.alice.with("Accept", "text/event-stream").do(http.MethodGet, "").refused(fault.ReplyUnreadable)
}

func TestMCPMemoryDoesNotGrowWithAStream(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	events := c.alice.listen()
	event := "data: " + strings.Replace(mcpTools, `"c"`, `"`+strings.Repeat("c", 8<<10)+`"`, 1) + "\n\n"
	heapAfter := func(count int) int64 {
		for range count {
			c.server.chunks <- event
			require.NotContains(t, events.data(), "delete")
		}
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	early, late := heapAfter(100), heapAfter(2000)
	t.Logf("the heap of both sidecars grew by %d bytes over %d", late-early, 2000*len(event))
	assert.Less(t, late-early, int64(1<<20))
}

// BenchmarkMCPCall reports what a 1 KiB tools/call takes through two sidecars,
// as a multiple of the same call on a route that reads nothing. The target is 1.15.
func BenchmarkMCPCall(b *testing.B) {
	c := newMCPCast(b, `routes: [{path: /mcp, protocol: mcp}, {path: /plain, capability: "tool:search"}]`, "")
	session := c.alice.with("Mcp-Session-Id", c.alice.initialize("{}"))
	answer := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"jsonrpc":"2.0","id":"r7","result":{"content":[{"type":"text","text":"owls"}]}}`)
	})
	c.server.instead.Store(&answer)
	meta := `"_meta":{"io.modelcontextprotocol/clientInfo":{"name":"owl","version":"1"}}`
	body := mcpRequest("tools/call", `{"name":"search",`+meta+`,"arguments":{"words":[`+strings.Repeat(`"a barn owl",`, 65)+`"tawny owls"]}}`)
	require.InDelta(b, 1024, len(body), 32)

	clients := []mcpClient{c.alice.at("/plain"), c.alice, session}
	var took [3]time.Duration
	for turn := 0; b.Loop(); turn++ {
		for i := range clients {
			i = (i + turn) % len(clients)
			start := time.Now()
			status := clients[i].do(http.MethodPost, body).Status
			took[i] += time.Since(start)
			require.Equal(b, http.StatusOK, status)
		}
	}
	b.ReportMetric(float64(took[0].Nanoseconds())/float64(b.N), "ns/op")
	b.ReportMetric(float64(took[1])/float64(took[0]), "x-plain")
	b.ReportMetric(float64(took[2])/float64(took[0]), "x-plain-in-session")
}
