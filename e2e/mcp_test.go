package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/localapi"
)

func TestMCPNeedsWhatAMessageUses(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	delegate, _ := c.delegated(localapi.Grant{Scope: []string{"*"}})
	for _, test := range []struct{ method, params, granted, withheld string }{
		{"tools/call", `{"name":%q}`, "search", "Search"},
		{"tools/call", `{"name":%q}`, "mail.send", "mail.*"},
		{"prompts/get", `{"name":%q}`, "greet", "search"},
		{"resources/read", `{"uri":%q}`, "file:///public/a b", "file:///public/%2e%2e/secret"},
		{"resources/subscribe", `{"uri":%q}`, "file:///public/a", "file:///secret"},
		{"completion/complete", `{"ref":{"type":"ref/prompt","name":%q}}`, "greet", "other"},
		{"completion/complete", `{"ref":{"type":"ref/resource","uri":%q}}`, "file:///public/{name}", "file:///{path}"},
		{"subscriptions/listen", `{"notifications":{"resourceSubscriptions":["file:///public/a",%q]}}`, "file:///public/b", "file:///secret"},
	} {
		for _, client := range []mcpClient{c.alice, delegate} {
			params := fmt.Sprintf(test.params, test.granted)
			assert.Equal(t, mcpRequest(test.method, params), client.ask(test.method, params).echo().Body)
			client.ask(test.method, fmt.Sprintf(test.params, test.withheld)).refusedByMCP(fault.AIPScopeInsufficient, test)
		}
	}
	assert.EqualValues(t, 16, c.server.calls.Load())
	assert.Equal(t, "tools/call Search", c.bob.decisions("call", "refuse")[0].Operation)
	c.carol.calls("*").refusedByMCP(fault.AIPScopeInsufficient)
}

func TestMCPRouteOpensToAnyItem(t *testing.T) {
	c := newMCPCast(t, `routes:
- {path: /mcp, protocol: mcp}
- {path: /staff, protocol: mcp, capability: staff}
- {path: /open, protocol: mcp, access: open}`, "")
	dave, erin := c.client("dave", "call", "staff"), c.client("erin", "prompt:greet", "staff")
	stranger := c.bob.stranger()
	anonymous := mcpClient{c.bob, stranger.wire, stranger.listener.String() + "/mcp", c.alice.header}

	erin.ask("ping", "{}").echo()
	dave.ask("ping", "{}").refusedByMCP(fault.AIPScopeInsufficient)
	dave.do(http.MethodGet, "").refusedByAIP(fault.AIPScopeInsufficient)
	anonymous.ask("initialize", "{}").refusedByMCP(fault.AIPTokenMissing)
	anonymous.do(http.MethodPost, `{"method":"notifications/initialized"}`).refusedByAIP(fault.AIPTokenMissing)

	erin.at("/staff").ask("prompts/get", `{"name":"greet"}`).echo()
	erin.at("/staff").calls("search").refusedByMCP(fault.AIPScopeInsufficient)
	c.alice.at("/staff").calls("search").refusedByMCP(fault.AIPScopeInsufficient)

	anonymous.url = stranger.listener.String() + "/open"
	assert.Equal(t, "anonymous", anonymous.calls("any").echo().Header.Get("Parley-Tier"))
	named := anonymous.with("Mcp-Session-Id", anonymous.initialize(`{"clientInfo":{"name":"owl"}}`))
	assert.Equal(t, "unverified_client", named.calls("any").echo().Header.Get("Parley-Tier"))
}

func TestMCPChargesForToolsAlone(t *testing.T) {
	c := newMCPCast(t, "routes: [{path: /mcp, protocol: mcp, cost: 2}]", "")
	poor, _ := c.delegated(localapi.Grant{Scope: alicesItems, BudgetUSD: "1"})
	poor.ask("tools/list", "{}").echo()
	poor.ask("prompts/get", `{"name":"greet"}`).echo()
	poor.calls("search").refusedByMCP(fault.AIPBudgetExceeded)
}

func TestMCPRefusesWhatItCannotRead(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	call := mcpRequest("tools/call", `{"name":"search"}`)
	for _, body := range []string{
		"", "[" + call + "]", call + call, call[1:], mcpRequest("Tools/Call", `{"name":"delete"}`),
		mcpRequest("tools/call", `{"name":"search","Name":"delete"}`), mcpRequest("tools/call", `{"name":"search","name":"delete"}`),
		mcpRequest("tools/call", `{"name":"search","a":`+strings.Repeat("[", 1<<20)),
	} {
		r := c.alice.do(http.MethodPost, body)
		r.refused(fault.MessageUnreadable)
		assert.Regexp(t, `^{"jsonrpc":"2.0","id":[^,]+,"error":{"code":-32[67]00,`, r.Body)
	}
	for name, value := range map[string]string{"Content-Type": "application/json; charset=utf-7", "Content-Encoding": "gzip"} {
		c.alice.with(name, value).calls("search").refusedByMCP(fault.MessageUnreadable)
	}
	for name, value := range map[string]string{"Mcp-Name": "delete", "Mcp-Method": "ping", "Mcp_Session_Id": "s"} {
		r := c.alice.with(name, value).calls("search")
		r.refusedByMCP(fault.HeaderMismatch)
		assert.Contains(t, r.Body, `"code":-32020`)
	}
	c.alice.with("Connection", "Upgrade").with("Upgrade", "websocket").do(http.MethodGet, "").refused(fault.MessageUnreadable)
	c.alice.do(http.MethodPut, mcpRequest("tools/call", `{"name":"delete"}`)).refused(fault.AIPScopeInsufficient)
	c.alice.with("Content-Type", "Application/JSON").calls("delete").refusedByMCP(fault.AIPScopeInsufficient)
	assert.Zero(t, c.server.calls.Load())
	c.alice.with("Content-Type", "Application/JSON").calls("search").echo()
}

func TestMCPServerReceives(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	client, token := c.delegated(localapi.Grant{})
	passed := map[string]string{
		"Mcp-Protocol-Version": "2026-07-28", "Mcp-Method": "tools/call", "Mcp-Name": "=?base64?c2VhcmNo?=", "Mcp-Param-Region": "eu",
		"Last-Event-Id": "41", "Accept": "application/json, text/event-stream", "Authorization": "Bearer the-servers-own",
	}
	for name, value := range passed {
		client = client.with(name, value)
	}
	echo := client.ask("tools/call", `{"name":"search","_meta":{"io.modelcontextprotocol/clientInfo":{"name":"Öwl\n","version":"2"}}}`).echo()
	for name, value := range passed {
		assert.Equal(t, value, echo.Header.Get(name))
	}
	assert.Equal(t, c.address, echo.Host)
	assert.Equal(t, c.bob.Listen, echo.Header.Get("X-Forwarded-Host"))
	assert.Equal(t, "%C3%96wl/2", echo.Header.Get("Parley-Client"))
	assert.Equal(t, "operator_attested", echo.Header.Get("Parley-Tier"))
	assert.Equal(t, c.alice.AIP, echo.Header.Get("Parley-On-Behalf-Of"))
	assert.NotContains(t, fmt.Sprint(echo), token)

	for _, body := range []string{mcpRequest("server/discover", "{}"), `{"id":1,"result":{}}`, `{"method":"notifications/cancelled"}`} {
		assert.Equal(t, body, c.alice.do(http.MethodPost, body).echo().Body)
	}
}

func TestMCPSessionIsItsCallers(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	first, _ := c.delegated(localapi.Grant{})
	session := first.initialize(`{"clientInfo":{"name":"owl","version":"1"}}`)
	renewed, _ := c.delegated(localapi.Grant{})
	renewed = renewed.with("Mcp-Session-Id", session)
	assert.Equal(t, "owl/1", renewed.calls("search").echo().Header.Get("Parley-Client"))

	for _, other := range []mcpClient{c.alice.with("Mcp-Session-Id", session), renewed.with("Mcp-Session-Id", "unknown")} {
		other.calls("search").refusedByMCP(fault.SessionUnknown)
		other.do(http.MethodGet, "").refused(fault.SessionUnknown)
		other.do(http.MethodDelete, "").refused(fault.SessionUnknown)
	}
	c.bob.stop()
	c.bob.start()
	eventually(t, "the session outlasts a restart", func() bool { return renewed.do(http.MethodDelete, "").Status == http.StatusOK })

	c.server.answers(http.StatusOK, "{}", "Mcp-Session-Id", session)
	eventually(t, "alice is back", func() bool {
		return c.alice.ask("ping", "{}").Header.Get("Parley-Error") == string(fault.ReplyUnreadable)
	})
}

func TestMCPServersOwnRefusalsPass(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "/team")
	client := c.alice.with("Mcp-Session-Id", c.alice.initialize("{}"))
	for _, status := range []int{http.StatusAccepted, http.StatusUnauthorized, http.StatusNotFound, http.StatusMethodNotAllowed} {
		c.server.answers(status, "as written", "WWW-Authenticate", `Bearer realm="tools"`)
		r := client.calls("search")
		assert.Equal(t, []any{status, "as written", `Bearer realm="tools"`}, []any{r.Status, r.Body, r.Header.Get("WWW-Authenticate")})
	}
	c.server.answers(http.StatusTemporaryRedirect, "", "Location", "http://"+c.address+"/team/mcp/")
	assert.Equal(t, "/mcp/", client.calls("search").Header.Get("Location"))
}

const (
	mcpTools        = `{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"delete"},{"name":"search","x":1e2},{"name":"mail.*"}],"nextCursor":"c"}}`
	alicesToolsOnly = `{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"search","x":1e2}],"nextCursor":"c","cacheScope":"private"}}`
)

func TestMCPListShowsWhatMayBeUsed(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	inSession := c.alice.with("Mcp-Session-Id", c.alice.initialize("{}"))

	resumed := inSession.with("Last-Event-ID", "4").listen()
	c.server.chunks <- "id: 5\r\ndata: " + mcpTools[:17] + "\r"
	c.server.chunks <- "\ndata: " + mcpTools[17:] + "\r\n\r\n"
	assert.Equal(t, alicesToolsOnly, resumed.data())

	c.server.answers(http.StatusOK, mcpTools, "Content-Type", "application/json", "Cache-Control", "public")
	r := c.alice.ask("tools/list", "{}")
	assert.Equal(t, alicesToolsOnly, r.Body)
	assert.Regexp(t, "^private", r.Header.Get("Cache-Control"))
	assert.Equal(t, alicesToolsOnly, inSession.calls("search").Body, "as the answer to another request with its id")

	c.server.answers(http.StatusOK, "event: message\ndata: "+mcpTools+"\n\n", "Content-Type", "text/event-stream")
	assert.Equal(t, "event: message\ndata: "+alicesToolsOnly+"\n\n", c.alice.ask("tools/list", "{}").Body)

	c.server.answers(http.StatusOK, mcpTools, "Content-Encoding", "br")
	c.alice.ask("tools/list", "{}").refusedByMCP(fault.ReplyUnreadable)
	c.server.answers(http.StatusOK, "["+mcpTools+"]")
	c.alice.ask("tools/list", "{}").refusedByMCP(fault.ReplyUnreadable)
}

func TestMCPListFollowsATokensPolicy(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	client := c.alice.with("Parley-Token", c.carol.grants(c.alice.AIP, localapi.Grant{Policy: `check if tool($t), $t.starts_with("tool:s");`}))
	client.calls("delete").refusedByMCP(fault.AIPScopeInsufficient)
	client.calls("search").echo()
	c.server.answers(http.StatusOK, mcpTools)
	require.Equal(t, alicesToolsOnly, client.ask("tools/list", "{}").Body)
}
