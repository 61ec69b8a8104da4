package mcp

import (
	"encoding/json"
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/problem"
)

func request(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

var readable = map[string][]Item{
	request("tools/call", `{"name":"search","arguments":{"Name":"x"}}`):                      {{Tool, "search"}},
	request(`tools\/c\u0061ll`, `{"n\u0061me":"s\u0065arch"}`):                               {{Tool, "search"}},
	`{"method":"tools/call","params":{"name":"unanswered"}}`:                                 {{Tool, "unanswered"}},
	request("prompts/get", `{"name":"greet"}`):                                               {{Prompt, "greet"}},
	request("resources/read", `{"uri":"file:///a"}`):                                         {{Resource, "file:///a"}},
	request("resources/subscribe", `{"uri":"file:///a"}`):                                    {{Resource, "file:///a"}},
	request("completion/complete", `{"ref":{"type":"ref/prompt","name":"p"}}`):               {{Prompt, "p"}},
	request("completion/complete", `{"ref":{"type":"ref/resource","uri":"a:{b}"}}`):          {{Resource, "a:{b}"}},
	request("subscriptions/listen", `{"notifications":{"resourceSubscriptions":["a","b"]}}`): {{Resource, "a"}, {Resource, "b"}},
	request("subscriptions/listen", `{"notifications":{"toolsListChanged":true}}`):           nil,
	request("tools/list", `null`):                                                            nil,
	request("vendor/extension", `{"name":"x"}`):                                              nil,
	`{"jsonrpc":"2.0","id":1,"result":{}}`:                                                   nil,
	`{"jsonrpc":"2.0","id":1,"error":{"code":1}}`:                                            nil,
}

var unreadable = []string{
	``, `{}`, `null`, `[` + request("ping", `{}`) + `]`, request("ping", `{}`) + request("ping", `{}`), "\ufeff" + request("ping", `{}`),
	`{"method":"ping","Method":"tools/call"}`, `{"method":["tools/call"]}`, `{"result":1,"METHOD":"tools/call"}`,
	`{"method":"tools/call","params":{"name":"a"},"paramſ":{"name":"b"}}`,
	request("tools/call", `{"name":"a","name":"b"}`), request("tools/call", `{"name":"a","Name":"b"}`),
	request("tools/call", `{"name":["a"]}`), request("tools/call", `["a"]`), request("tools/call", `{}`),
	request("tools/call", `{"name":"a\ud800"}`), request("tools/call", "{\"name\":\"a\xff\"}"),
	request("Tools/Call", `{"name":"a"}`), request("tools.call", `{"name":"a"}`), request("tools/call ", `{"name":"a"}`),
	request(`tools/call\u0000`, `{"name":"a"}`), request(strings.Repeat("a", maxMethod+1), `{}`),
	request("completion/complete", `{"ref":{"type":"ref/prompt","name":"p","uri":"a:b"}}`),
	request("completion/complete", `{"ref":{"type":"ref/other","name":"p"}}`),
	request("subscriptions/listen", `{"notifications":{"resource_subscriptions":["a"]}}`),
	request("subscriptions/listen", `{"notifications":{"resourceSubscriptions":"a"}}`),
	request("subscriptions/listen", `{"notifications":{"resourceSubscriptions":[`+strings.Repeat(`"a",`, maxSubscriptions)+`"a"]}}`),
}

func TestRead(t *testing.T) {
	for body, uses := range readable {
		m, err := Read([]byte(body))
		require.NoError(t, err, body)
		assert.Equal(t, uses, m.Uses, body)
	}
	for _, body := range unreadable {
		_, err := Read([]byte(body))
		assert.ErrorIs(t, err, fault.MessageUnreadable, body)
	}
}

// FuzzRead holds us against encoding/json, which ignores case and takes the last of two members.
func FuzzRead(f *testing.F) {
	for body := range readable {
		f.Add(body)
	}
	for _, body := range unreadable {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		m, err := Read([]byte(body))
		if err != nil {
			require.Nil(t, m)
			return
		}
		var lenient struct {
			Method string
			Params struct{ Name any }
		}
		require.NoError(t, json.Unmarshal([]byte(body), &lenient))
		require.Equal(t, lenient.Method, m.Method)
		if m.Method == "tools/call" {
			require.Equal(t, lenient.Params.Name, m.Uses[0].Name)
		}
	})
}

// capabilities gives "" for an item that is under no grant.
var capabilities = map[Item]string{
	{Tool, "a.b-c_d/E"}: "tool:a.b-c_d/E", {Prompt, "Fix it*"}: "prompt:Fix%20it%2A", {Prompt, "a%20"}: "prompt:a%2520",
	{Resource, "file:///é, b%20.txt"}: "resource:file:///%C3%A9%2C%20b%20.txt", {Resource, "a://b/{c*}"}: "resource:a://b/{c%2A}",
	{Resource, "a://b/..c/.d"}: "resource:a://b/..c/.d",

	{Tool, "*"}: "", {Tool, "a*"}: "", {Tool, "a*b"}: "", {Tool, "a b"}: "", {Tool, `a"`}: "", {Tool, "é"}: "", {Tool, ""}: "",
	{Tool, strings.Repeat("a", 256)}: "", {Prompt, "a\n"}: "", {Resource, strings.Repeat("é", 200)}: "",
	{Resource, "a://b/../c"}: "", {Resource, "a://b/.."}: "", {Resource, "a://b/%2E%2e/c"}: "", {Resource, `a://b/..\c`}: "",
	{Resource, "a://b/..%2fc"}: "", {Resource, "a://b/%252e%252e/c"}: "", {Resource, "a://b/%25252e./c"}: "", {Resource, "a://b/.\t./c"}: "",
	{Resource, "a://b/.%0a./c"}: "", {Resource, "a://b/..;/c"}: "", {Resource, "a://b/.. "}: "", {Resource, "a://b/?f=../c"}: "", {Resource, "a://b/./c"}: "",
}

func TestCapability(t *testing.T) {
	for item, want := range capabilities {
		got, err := item.Capability()
		assert.Equal(t, want, got, item)
		assert.Equal(t, want == "", err != nil, item)
	}
}

func FuzzCapability(f *testing.F) {
	for item := range capabilities {
		f.Add(strings.TrimPrefix(item.Name, "a://b/"))
	}
	f.Fuzz(func(t *testing.T, name string) {
		for _, item := range []Item{{Tool, name}, {Prompt, name}, {Resource, "a://b/c/" + name}} {
			c, err := item.Capability()
			if err != nil {
				continue
			}
			require.NotContains(t, c, "*")
			require.NoError(t, capability.Check(c[:min(len(c), capability.MaxLength)]))
			if u, err := url.Parse(item.Name); err == nil && item.Kind == Resource {
				require.True(t, strings.HasPrefix(path.Clean(u.Path)+"/", "/c/"))
			}
		}
	})
}

func TestClient(t *testing.T) {
	for params, want := range map[string]string{
		`{"clientInfo":{"name":" Owl Desk ","version":"1.0 b"}}`:           "Owl Desk/1.0%20b",
		`{"_meta":{"io.modelcontextprotocol/clientInfo":{"name":"owl"}}}`:  "owl",
		`{"clientInfo":{"name":"é/\r\nX: 1","version":2}}`:                 "%C3%A9%2F%0D%0AX: 1",
		`{"clientInfo":{"name":"` + strings.Repeat("é", 999) + `"}}`:       strings.Repeat("%C3%A9", maxClientName),
		`{"clientInfo":{"name":" MCP-Client","version":"1"}}`:              "",
		`{"clientInfo":{"name":7}}`:                                        "",
		`{"clientInfo":"owl","_meta":{"io.modelcontextprotocol/other":1}}`: "",
	} {
		m, err := Read([]byte(request("initialize", params)))
		require.NoError(t, err)
		assert.Equal(t, want, m.Client)
	}
}

func TestReadHTTP(t *testing.T) {
	for _, test := range []struct {
		header http.Header
		want   error
	}{
		{http.Header{"Content-Type": {"Application/JSON; charset=UTF-8"}, "Mcp-Method": {"tools/call"}, "Mcp-Name": {"a"}}, nil},
		{http.Header{"Mcp-Name": {"=?base64?YQ==?="}, "Mcp-Param-Name": {"b", "c"}}, nil},
		{http.Header{"Mcp-Name": {"=?base64?Yg==?="}}, fault.HeaderMismatch},
		{http.Header{"Mcp-Name": {"=?base64?YQ==!?="}}, fault.HeaderMismatch},
		{http.Header{"Mcp-Name": {"a", "b"}}, fault.HeaderMismatch},
		{http.Header{"Mcp-Method": {"ping"}}, fault.HeaderMismatch},
		{http.Header{"Mcp_session_id": {"s"}}, fault.HeaderMismatch},
		{http.Header{"Content-Type": {"text/plain"}}, fault.MessageUnreadable},
		{http.Header{"Upgrade": {"WebSocket"}}, fault.MessageUnreadable},
	} {
		if test.header["Content-Type"] == nil {
			test.header.Set("Content-Type", "application/json")
		}
		_, err := ReadHTTP(http.MethodPost, test.header, []byte(request("tools/call", `{"name":"a"}`)))
		assert.ErrorIs(t, err, test.want, test.header)
	}
}

func TestNamesSession(t *testing.T) {
	for target, want := range map[string]bool{"/m?session_id=1": true, "/m?a=1&sessionId": true, "/m?%73essionid=1": true, "/sessionId?a=sessionId": false} {
		assert.Equal(t, want, NamesSession(target), target)
	}
}

func TestRefusal(t *testing.T) {
	shape := func(message string, code fault.Code) string {
		body, err := json.Marshal(Refusal([]byte(message), problem.Details{Status: code.Status(), Code: string(code), Remedy: "r"}))
		require.NoError(t, err)
		return string(body)
	}
	aip := `{"error":{"code":"aip_token_expired","message":"r"}}`
	assert.JSONEq(t, `{"jsonrpc":"2.0","id":7,"error":{"code":-31401,"message":"aip_token_expired: r","data":`+aip+`}}`,
		shape(request("ping", `{}`), fault.AIPTokenExpired))
	assert.JSONEq(t, aip, shape(`{"method":"notifications/initialized"}`, fault.AIPTokenExpired))
	assert.Contains(t, shape(``, fault.AIPTokenExpired), `"id":null,"error":{"code":-31401`)
	assert.Contains(t, shape(`{`, fault.MessageUnreadable), `"id":null,"error":{"code":-32700`)
	assert.Contains(t, shape(`[]`, fault.MessageUnreadable), `"id":null,"error":{"code":-32600`)
	assert.Contains(t, shape(request("ping", `{}`), fault.HeaderMismatch), `"id":7,"error":{"code":-32020`)
}

// filtered gives what each message becomes, or "" for one that stays.
var filtered = map[string]string{
	`{"id":1,"result":{"tools":[{"name":"no"},{"name":"ok","n":12345678901234567890},7,{"name":"ok","Name":"no"}],"nextCursor":"c"}}`: `{"id":1,"result":{"tools":[{"name":"ok","n":12345678901234567890}],"nextCursor":"c","cacheScope":"private"}}`,

	`{"result":{"cacheScope":"public","pr\u006fmpts":[{"name":"no"}]}}`:           `{"result":{"cacheScope":"private","prompts":[]}}`,
	`{"result":{"resources":[{"name":"ok","uri":"no"},{"uri":"ok"}]}}`:            `{"result":{"resources":[{"uri":"ok"}],"cacheScope":"private"}}`,
	`{"result":{"resourceTemplates":[{"uriTemplate":"ok"},{"uriTemplate":"n"}]}}`: `{"result":{"resourceTemplates":[{"uriTemplate":"ok"}],"cacheScope":"private"}}`,
	`{"result": {"capabilities": {"tools": {}}}}`:                                 "",
	`{"result":{"structuredContent":{"tools":[{"name":"no"}]}}}`:                  "",
	`{"method":"sampling/createMessage","params":{"tools":[{"name":"no"}]}}`:      "",
	`not JSON`: "",
}

func isOK(i Item) bool { return i.Name == "ok" }

func TestFilterLists(t *testing.T) {
	for message, want := range filtered {
		if want == "" {
			want = message
		}
		got, err := FilterLists([]byte(message), isOK)
		require.NoError(t, err)
		assert.Equal(t, want, string(got))
	}
	for _, message := range []string{`[{"result":{"tools":[]}}]`, `{"result":{"tools":[],"tools":[]}}`, `{"result":{"tools":[`} {
		_, err := FilterLists([]byte(message), isOK)
		assert.ErrorIs(t, err, fault.ReplyUnreadable, message)
	}
}

func FuzzFilterLists(f *testing.F) {
	for message := range filtered {
		f.Add(message)
	}
	f.Fuzz(func(t *testing.T, message string) {
		got, err := FilterLists([]byte(message), isOK)
		var reply map[string]any
		if err != nil || json.Unmarshal(got, &reply) != nil {
			return
		}
		result, _ := reply["result"].(map[string]any)
		for _, l := range lists {
			items, _ := result[l.member].([]any)
			for _, item := range items {
				require.Equal(t, "ok", item.(map[string]any)[l.key])
			}
		}
	})
}
