package mcpstdio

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
)

// Bounds on what a server's lists can make us do and keep.
const (
	maxPages       = 64
	maxTools       = 4096
	maxMirrored    = 64 // for each tool
	maxSchemaDepth = 16
	maxName        = 256
)

// askSessionless learns from each list of tools which arguments are to be
// repeated in headers. A stdio client knows nothing of those.
func (b *bridge) askSessionless(ctx context.Context, m object, line []byte) (object, error) {
	none := &session{version: m.version()}
	answer, err := b.exchange(ctx, none, m, line)
	if m.method() == "tools/list" {
		b.mirrors.learn(answer)
	} else if m.method() == "tools/call" && answer.errorCode() == headerMismatch {
		b.listTools(ctx, none, m.at("params", "_meta"))
		return b.exchange(ctx, none, m, line)
	}
	return answer, err
}

// listTools serves a client that calls a tool which it has not listed.
func (b *bridge) listTools(ctx context.Context, none *session, meta json.RawMessage) {
	own := object{"_meta": meta}.object("_meta")
	delete(own, "progressToken")
	params := object{"_meta": own.line()}
	for range maxPages {
		m := notification("tools/list", params)
		m["id"] = encode(rand.Text())
		answer, _ := b.exchange(ctx, none, m, m.line()) // the repeated call reports a failure
		b.mirrors.learn(answer)
		if answer.text("result", "nextCursor") == "" {
			return
		}
		params["cursor"] = answer.at("result", "nextCursor")
	}
}

// mirrors holds each tool's x-mcp-header annotations. The zero value works.
type mirrors struct {
	mu    sync.Mutex
	tools map[string]annotations
}

// annotations gives the path of the argument for each header.
type annotations map[string][]string

func (t *mirrors) learn(list object) {
	var tools []object
	_ = json.Unmarshal(list.at("result", "tools"), &tools)
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tool := range tools {
		if t.tools == nil || len(t.tools) >= maxTools {
			t.tools = map[string]annotations{}
		}
		name, found := tool.text("name"), annotations{}
		found.collect(tool.object("inputSchema"), nil)
		if delete(t.tools, name); len(found) > 0 && len(name) <= maxName {
			t.tools[name] = found
		}
	}
}

func (a annotations) collect(schema object, path []string) {
	header := schema.text("x-mcp-header")
	if path != nil && httpguts.ValidHeaderFieldName(header) && len(header) <= maxName && len(a) < maxMirrored {
		a["Mcp-Param-"+header] = path
	}
	properties := schema.object("properties")
	for name := range properties {
		if len(path) < maxSchemaDepth && len(name) <= maxName {
			a.collect(properties.object(name), append(slices.Clip(path), name))
		}
	}
}

// addTo repeats in h what a sessionless message says of itself.
func (t *mirrors) addTo(h http.Header, m object) {
	method, params := m.method(), m.object("params")
	h.Set("Mcp-Method", headerValue(method))
	switch method {
	case "tools/call", "prompts/get":
		h.Set("Mcp-Name", headerValue(params.text("name")))
	case "resources/read":
		h.Set("Mcp-Name", headerValue(params.text("uri")))
	case "tasks/get", "tasks/update", "tasks/cancel":
		h.Set("Mcp-Name", headerValue(params.text("taskId")))
	}
	t.mu.Lock()
	found := t.tools[params.text("name")]
	t.mu.Unlock()
	if method != "tools/call" || found == nil {
		return
	}
	arguments := params.object("arguments")
	for header, path := range found {
		if text, ok := primitive(arguments.at(path...)); ok {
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

// headerValue wraps text that a header could not carry as it is.
func headerValue(text string) string {
	const prefix, suffix = "=?base64?", "?="
	unsafe := strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
	if unsafe || text != strings.TrimSpace(text) || strings.HasPrefix(text, prefix) && strings.HasSuffix(text, suffix) {
		return prefix + base64.StdEncoding.EncodeToString([]byte(text)) + suffix
	}
	return text
}
