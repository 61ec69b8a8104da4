package mcpconnect

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/wire/mcp"
)

// Bounds on what a server's lists can make us do and keep.
const (
	maxPages        = 64
	maxTools        = 4096
	maxHeaderParams = 64 // for each tool
	maxSchemaDepth  = 16
	maxName         = 256
)

// callSessionless sends a request that has no session. HTTP requires some tool arguments to be
// repeated in headers, which a stdio client does not know. So it learns those arguments from each
// list of tools.
func (c *client) callSessionless(ctx context.Context, m mcp.Object, line []byte) (mcp.Object, error) {
	noSession := &session{version: m.Version()}
	answer, err := c.exchange(ctx, noSession, m, line)
	if m.Method() == "tools/list" {
		c.params.learn(answer)
	} else if m.Method() == "tools/call" && answer.ErrorCode() == mcp.CodeHeaderMismatch {
		c.listTools(ctx, noSession, m.At("params", "_meta"))
		return c.exchange(ctx, noSession, m, line)
	}
	return answer, err
}

// listTools fetches the list of tools, for a client that calls a tool without having listed it.
func (c *client) listTools(ctx context.Context, noSession *session, meta json.RawMessage) {
	own := mcp.Object{"_meta": meta}.Object("_meta")
	delete(own, "progressToken")
	params := mcp.Object{"_meta": own.Line()}
	for range maxPages {
		m := mcp.Notification("tools/list", params)
		m["id"] = mcp.Encode(rand.Text())
		answer, _ := c.exchange(ctx, noSession, m, m.Line()) // the repeated call reports a failure
		c.params.learn(answer)
		if answer.Text("result", "nextCursor") == "" {
			return
		}
		params["cursor"] = answer.At("result", "nextCursor")
	}
}

// headerParams holds each tool's x-mcp-header annotations. The zero value works.
type headerParams struct {
	mu    sync.Mutex
	tools map[string]annotations
}

// annotations gives the path of the argument for each header.
type annotations map[string][]string

func (t *headerParams) learn(list mcp.Object) {
	var tools []mcp.Object
	_ = json.Unmarshal(list.At("result", "tools"), &tools)
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tool := range tools {
		if t.tools == nil || len(t.tools) >= maxTools {
			t.tools = map[string]annotations{}
		}
		name, found := tool.Text("name"), annotations{}
		found.collect(tool.Object("inputSchema"), nil)
		delete(t.tools, name)
		if len(found) > 0 && len(name) <= maxName {
			t.tools[name] = found
		}
	}
}

func (a annotations) collect(schema mcp.Object, path []string) {
	header := schema.Text("x-mcp-header")
	if path != nil && httpguts.ValidHeaderFieldName(header) && len(header) <= maxName && len(a) < maxHeaderParams {
		a["Mcp-Param-"+header] = path
	}
	properties := schema.Object("properties")
	for name := range properties {
		if len(path) < maxSchemaDepth && len(name) <= maxName {
			a.collect(properties.Object(name), append(slices.Clip(path), name))
		}
	}
}

// addTo sets the headers that repeat a sessionless message's method, name and annotated arguments.
func (t *headerParams) addTo(h http.Header, m mcp.Object) {
	method, params := m.Method(), m.Object("params")
	h.Set("Mcp-Method", headerValue(method))
	switch method {
	case "tools/call", "prompts/get":
		h.Set("Mcp-Name", headerValue(params.Text("name")))
	case "resources/read":
		h.Set("Mcp-Name", headerValue(params.Text("uri")))
	case "tasks/get", "tasks/update", "tasks/cancel":
		h.Set("Mcp-Name", headerValue(params.Text("taskId")))
	}
	t.mu.Lock()
	found := t.tools[params.Text("name")]
	t.mu.Unlock()
	if method != "tools/call" || found == nil {
		return
	}
	arguments := params.Object("arguments")
	for header, path := range found {
		if text, ok := primitive(arguments.At(path...)); ok {
			h.Set(header, headerValue(text))
		}
	}
}

// primitive returns the text of a string, an integer or a boolean.
func primitive(raw json.RawMessage) (string, bool) {
	var value any
	_ = json.Unmarshal(raw, &value)
	switch v := value.(type) {
	case string:
		return v, true
	case bool:
		return strconv.FormatBool(v), true
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64), v == math.Trunc(v)
	}
	return "", false
}

// headerValue encodes text in base64 if a header could not carry it unchanged.
func headerValue(text string) string {
	const prefix, suffix = "=?base64?", "?="
	unsafe := strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
	if unsafe || text != strings.TrimSpace(text) || strings.HasPrefix(text, prefix) && strings.HasSuffix(text, suffix) {
		return prefix + base64.StdEncoding.EncodeToString([]byte(text)) + suffix
	}
	return text
}
