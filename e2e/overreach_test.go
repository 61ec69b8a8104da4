package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

func TestMCPRootsNeedTheRoutesConsent(t *testing.T) {
	c := newMCPCast(t, "routes: [{path: /mcp, protocol: mcp}, {path: /mine, protocol: mcp, unsafe_client_roots: true}]", "")
	const declared = `{"capabilities":{"roots":{},"sampling":{},"elicitation":{},"extensions":{"a/b":{}}}}`
	got := c.alice.ask("initialize", declared).echo()
	assert.Equal(t, mcpRequest("initialize", strings.Replace(declared, `"roots":{},`, "", 1)), got.Body)
	assert.Empty(t, got.Header["Content-Digest"], "it would not fit the body")
	assert.NotContains(t, c.alice.ask("tools/call", `{"name":"search","_meta":{"io.modelcontextprotocol/clientCapabilities":{"roots":{}}}}`).echo().Body, "roots")
	assert.Contains(t, c.alice.at("/mine").ask("initialize", declared).echo().Body, declared)

	for _, message := range []string{
		`{"jsonrpc":"2.0","id":0,"result":{"roots":[{"uri":"file:///"}]}}`, `{"jsonrpc":"2.0","method":"notifications/roots/list_changed"}`,
		mcpRequest("tools/call", `{"name":"search","inputResponses":{"where":{"roots":[{"uri":"file:///"}]}}}`),
	} {
		before := c.server.calls.Load()
		c.alice.do(http.MethodPost, message).refused(fault.RootsNotAllowed, message)
		assert.Equal(t, before, c.server.calls.Load())
		assert.Equal(t, message, c.alice.at("/mine").do(http.MethodPost, message).echo().Body)
	}
	assert.Contains(t, fmt.Sprint(must(c.bob.api.Doctor(t.Context())).Weaker), "unsafe_client_roots route /mine")
}

// servesTasks makes the server one that keeps no task from anyone. Its nth tool
// call creates task-n, in the form given, and each page of its list has one task.
func (m *mcpServer) servesTasks(created string) {
	var count atomic.Int64
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct {
			Method string
			Params struct{ TaskID, Cursor string }
		}
		_ = json.NewDecoder(r.Body).Decode(&request)
		result := fmt.Sprintf(`{"about":%q}`, request.Params.TaskID)
		switch request.Method {
		case "initialize":
			w.Header().Set("Mcp-Session-Id", fmt.Sprint(rand.Uint64()))
		case "tools/call":
			result = fmt.Sprintf(created, count.Add(1))
		case "tasks/list":
			var after int64
			_, _ = fmt.Sscanf(request.Params.Cursor, "task-%d", &after)
			result = fmt.Sprintf(`{"tasks":[{"taskId":"task-%d"}],"nextCursor":"task-%[1]d"}`, after+1)
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":"r7","result":%s}`, result)
	})
	m.instead.Store(&handler)
}

// refusedInResult requires a JSON-RPC error with status 200, after which a client keeps its session.
func (r reply) refusedInResult(code fault.Code) {
	r.t.Helper()
	require.Equal(r.t, fmt.Sprint("200 ", code), fmt.Sprint(r.Status, " ", r.Header.Get("Parley-Error")), r.Body)
}

var cursorMember = regexp.MustCompile(`"(?:nextCursor|nextPageToken)":"([^"]*)"`)

func TestMCPTasksBelongToTheirCaller(t *testing.T) {
	const extension = `"_meta":{"io.modelcontextprotocol/clientCapabilities":{"extensions":{"io.modelcontextprotocol/tasks":{}}}}`
	for name, tt := range map[string]struct {
		asks, created string
		sessions      bool
	}{
		"2025-11-25":  {`"task":{}`, `{"task":{"taskId":"task-%d"}}`, false},
		"in sessions": {`"task":{}`, `{"task":{"taskId":"task-%d"}}`, true},
		"extension":   {extension, `{"resultType":"task","taskId":"task-%d"}`, false},
	} {
		t.Run(name, func(t *testing.T) {
			c := newMCPCast(t, mcpRoute, "")
			c.server.servesTasks(tt.created)
			alice, carol := c.alice, c.carol
			if tt.sessions {
				alice = alice.with("Mcp-Session-Id", alice.ask("initialize", `{}`).Header.Get("Mcp-Session-Id"))
				carol = carol.with("Mcp-Session-Id", carol.ask("initialize", `{}`).Header.Get("Mcp-Session-Id"))
			}
			require.Contains(t, carol.ask("tools/call", `{"name":"payroll",`+tt.asks+`}`).Body, "task-1")
			require.Contains(t, alice.ask("tools/call", `{"name":"search",`+tt.asks+`}`).Body, "task-2")
			c.bob.stop()
			c.bob.start()

			for _, method := range []string{"tasks/get", "tasks/result", "tasks/cancel", "tasks/update"} {
				assert.Contains(t, carol.ask(method, `{"taskId":"task-1"}`).Body, `"about":"task-1"`)
				theirs := alice.ask(method, `{"taskId":"task-1"}`)
				theirs.refusedInResult(fault.TaskUnknown)
				assert.Contains(t, theirs.Body, "-32602")
				assert.Equal(t, theirs.Body, alice.ask(method, `{"taskId":"task-9"}`).Body)
			}
			alice.ask("subscriptions/listen", `{"notifications":{"taskIds":["task-2","task-1"]}}`).refusedInResult(fault.TaskUnknown)
			alice.ask("ping", `{"_meta":{"io.modelcontextprotocol/related-task":{"taskId":"task-1"}}}`).refusedInResult(fault.TaskUnknown)

			first := alice.ask("tasks/list", `{}`).Body
			assert.NotContains(t, first, "task-1")
			next := `{"cursor":"` + cursorMember.FindStringSubmatch(first)[1] + `"}`
			assert.Contains(t, alice.ask("tasks/list", next).Body, `[{"taskId":"task-2"}]`)
			carol.ask("tasks/list", next).refusedInResult(fault.CursorInvalid)
			alice.ask("tasks/list", `{"cursor":"task-1"}`).refusedInResult(fault.CursorInvalid)

			// A task's result is that of its tool, so it needs the same grant.
			carol.with("Parley-Token", c.alice.grants(c.carol.AIP, localapi.Grant{})).ask("tasks/result", `{"taskId":"task-1"}`).refusedByMCP(fault.AIPScopeInsufficient)
		})
	}
}

func TestAnMCPResultIsNeverPublic(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	const result = `{"jsonrpc":"2.0","id":"r7","result":{"contents":[{"text":"\ud800"}],"ttlMs":60000,"cacheScope":"public"}}`
	for kind, body := range map[string]string{"application/json": result, "text/event-stream": "data: " + result + "\n\n"} {
		c.server.answers(http.StatusOK, body, "Content-Type", kind, "Cache-Control", "public")
		for method, params := range map[string]string{"resources/read": `{"uri":"file:///public/a"}`, "server/discover": `{}`} {
			r := c.alice.ask(method, params)
			assert.Equal(t, strings.Replace(body, "public", "private", 1), r.Body)
			assert.Contains(t, r.Header.Get("Cache-Control"), "private")
		}
	}
}

func TestACacheInFrontOfUsGetsNoGuardedReply(t *testing.T) {
	c := newMCPCast(t, "tls: off\nroutes: [{path: /, capability: 'tool:search'}, {path: /open, access: open}, {path: /tier, access: open, min_tier: software}]", "")
	c.server.answers(http.StatusOK, "report", "Cache-Control", "public, max-age=60", "X-Accel-Expires", "60", "CDN-Cache-Control", "max-age=60")
	for path, want := range map[string]string{"reports": "private, max-age=60||", "tier": "private, max-age=60||", "open": "public, max-age=60|60|max-age=60"} {
		h := c.alice.get("http://bob/" + path).Header
		assert.Equal(t, want, h.Get("Cache-Control")+"|"+h.Get("X-Accel-Expires")+"|"+h.Get("CDN-Cache-Control"), path)
	}
}

func TestServersBehindOneWildcardShareNoTasks(t *testing.T) {
	c := newMCPCast(t, `routes: [{path: "/{server}/mcp", protocol: mcp}]`, "")
	c.server.servesTasks(`{"n":%d,"task":{"taskId":"1"}}`)
	assert.Equal(t, http.StatusOK, c.alice.at("/a/mcp").ask("tools/call", `{"name":"search","task":{}}`).Status)
	assert.Equal(t, http.StatusOK, c.carol.at("/b/mcp").ask("tools/call", `{"name":"payroll","task":{}}`).Status)
	c.alice.at("/b/mcp").ask("tasks/result", `{"taskId":"1"}`).refusedInResult(fault.TaskUnknown)
}

func TestAResultThatOnlyLooksLikeATaskIsLeftAlone(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	for _, tt := range [][3]string{
		{"tools/call", `{"name":"search","task":{}}`, `{"structuredContent":{"tasks":["cut \ud83d"]}}`},
		{"todo/list", `{}`, `{"tasks":[{"taskId":"T-1"}]}`},
		{"todo/get", `{}`, `{"task":{"taskId":"T-1"}}`},
	} {
		body := `{"jsonrpc":"2.0","id":"r7","result":` + tt[2] + `}`
		c.server.answers(http.StatusOK, body, "Content-Type", "application/json")
		assert.Equal(t, body, c.alice.ask(tt[0], tt[1]).Body)
		assert.Equal(t, body, c.carol.ask(tt[0], tt[1]).Body)
	}
}

func TestACallerCannotHideItsSessionFromTheServer(t *testing.T) {
	erin := newMCPCast(t, mcpRoute, "").bob.guest("erin", "tool:search")
	json := coveredField("Content-Type", "application/json")
	req := erin.signed(http.MethodPost, "/mcp", mcpRequest("ping", "{}"), json)
	req.header.Set("Mcp-Session-Id", erin.send(erin.signed(http.MethodPost, "/mcp", mcpRequest("initialize", "{}"), json)).Header.Get("Mcp-Session-Id"))
	req.header.Set("Connection", "Mcp-Session-Id")
	erin.send(req).refused(fault.HeaderMismatch)
}

func TestTheCursorOfListTasksShowsNoOthersTask(t *testing.T) {
	c := newMCPCast(t, "routes: [{path: /a2a, protocol: a2a, capability: 'tool:search'}]", "")
	var asked atomic.Value
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		asked.Store(r.URL.RawQuery + string(body))
		page := `{"tasks":[],"nextPageToken":"their-task"}`
		if r.Method == http.MethodPost {
			page = `{"jsonrpc":"2.0","id":7,"result":` + page + `}`
		}
		fmt.Fprint(w, page)
	})
	c.server.instead.Store(&handler)
	for _, page := range []func(cursor string) a2aCall{
		func(cursor string) a2aCall { return a2aRPC("ListTasks", `{"pageToken":"`+cursor+`"}`) },
		func(cursor string) a2aCall { return a2aCall{http.MethodGet, "/tasks?pageToken=" + cursor, ""} },
	} {
		first := c.alice.asks(page("")).answered()
		assert.NotContains(t, first, "their-task")
		cursor := cursorMember.FindStringSubmatch(first)[1]
		c.alice.asks(page(cursor)).answered()
		assert.Contains(t, asked.Load(), "their-task")
		assert.EqualValues(t, fault.CursorInvalid, c.carol.asks(page(cursor)).Header.Get("Parley-Error"))
		assert.EqualValues(t, fault.CursorInvalid, c.alice.asks(page("a-guess")).Header.Get("Parley-Error"))
	}
}

func inContext(id string) a2aCall { return a2aRPC("SendMessage", `{"message":{"contextId":"`+id+`"}}`) }

func TestOnlyADeliveredMessageTakesAContext(t *testing.T) {
	c := newA2ACast(t)
	c.bob.reconfigure("routes: [{path: /a2a, protocol: a2a, access: open, anonymous_writes: reject}]")
	stranger, message := c.bob.stranger(), inContext("order-17")
	unsigned := stranger.request(http.MethodPost, "/a2a", message.body)
	unsigned.header.Set("Content-Type", "application/json")
	require.Equal(t, http.StatusForbidden, stranger.send(unsigned).Status)
	c.dave.asks(message).answered()

	c.bob.stop()
	c.bob.serving("http://" + testenv.FreeAddress(t)).start()
	require.EqualValues(t, fault.UpstreamUnreachable, stranger.asks(inContext("order-18")).Header.Get("Parley-Error"))
	c.bob.stop()
	c.bob.serving(c.agent.URL).start()
	c.dave.asks(inContext("order-18")).answered()
}

// Random callers send random messages. After each refusal, the stored state must
// be byte for byte what it was, and the agent must have had no call.
func TestARefusedCallChangesNoState(t *testing.T) {
	c := newA2ACast(t)
	c.bob.reconfigure(`routes:
  - {path: /a2a, protocol: a2a, access: open, anonymous_writes: reject}
  - {path: /a2a/peers, protocol: a2a}
  - {path: /a2a/hardware, protocol: a2a, min_tier: hardware}
  - {path: /mcp, protocol: mcp}`)
	callers := []*caller{c.bob.stranger(), c.bob.stranger(), c.bob.guest("carol", "call", "tool:search"), c.bob.guest("erin", "other")}
	forOthers := c.alice.grants(c.dave.AIP, callScope)
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	codes := map[string]int{}
	for range 400 {
		context, task := fmt.Sprint("order-", random.IntN(150)), fmt.Sprint("task-", random.IntN(20))
		target, body := pick("/a2a", "/a2a", "/a2a/peers", "/a2a/hardware", "/mcp", "/nowhere"), pick(
			inContext(context).body,
			a2aRPC("SendMessage", fmt.Sprintf(`{"message":{"contextId":%q,"taskId":%q}}`, context, task)).body,
			a2aRPC("SendMessage", fmt.Sprintf(`{"message":{"contextId":%q},"metadata":{"aip_token":%q}}`, context, forOthers)).body,
			mcpRequest("tools/call", `{"name":"mail","task":{}}`),
		)
		n := random.IntN(len(callers))
		req := callers[n].signed(http.MethodPost, target, body, coveredField("Content-Type", "application/json"))
		if n == 0 {
			req.header = http.Header{"Content-Type": {"application/json"}}
		}
		state, calls := readFile(t, c.bob.opts.Home.StoreFile()), len(c.agent.received())
		code := callers[n].send(req).Header.Get("Parley-Error")
		if codes[code]++; code != "" {
			require.True(t, string(state) == string(readFile(t, c.bob.opts.Home.StoreFile())), "%s for caller %d at %s: %s", code, n, target, body)
			require.Len(t, c.agent.received(), calls)
		}
	}
	assert.Greater(t, codes[""], 10, "some calls must be allowed, so that there is state to change")
	assert.Greater(t, len(codes), 8, codes)
}

func TestADelegateCannotNameAPrincipal(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	_, err := c.bob.tryPassing(c.alice.grants(c.bob.AIP, localapi.Grant{}), c.dave.AIP, localapi.Grant{Principal: "ceo@example.com"})
	assert.Contains(t, refusal(t, err, fault.RequestInvalid), "only the issuer")

	mallory := c.carol.stranger()
	token := mallory.appendBlock(c.alice.grants(mallory.aipID(), localapi.Grant{}),
		fmt.Sprintf(`delegator(%q); delegate(%q); context("x"); principal("ceo@example.com")`, mallory.aipID(), c.dave.AIP))
	verified := must(c.carol.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: token}))
	assert.Empty(t, verified.Principal)
	assert.Contains(t, fmt.Sprint(verified.Warnings), "only the issuer can state one")
}

func TestVerifyRefusesAHeaderThatChangesTheMethod(t *testing.T) {
	p := newPair(t, "routes: [{path: /, methods: [POST]}]")
	carol := p.bob.guest("carol", "call")
	req := carol.signed(http.MethodPost, "/", "")
	req.header.Set("X-HTTP-Method-Override", "DELETE")
	_, err := p.bob.api.Verify(t.Context(), req.described())
	refusal(t, err, fault.RequestInvalid)
}
