package mcp

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// The fields of Streamable HTTP that we act on.
const (
	SessionField = "Mcp-Session-Id"
	methodField  = "Mcp-Method"
	nameField    = "Mcp-Name"
)

// codeHeaderMismatch is MCP's own.
const codeHeaderMismatch = -32020

// ReadHTTP is [Read] for an HTTP request. One without a message, such as the GET
// of a stream, gives an empty Message.
func ReadHTTP(method string, h http.Header, body []byte) (*Message, error) {
	if strings.EqualFold(h.Get("Upgrade"), "websocket") {
		return nil, fault.MessageUnreadable.Errorf("the messages of a WebSocket would pass unchecked")
	}
	if err := checkSpelling(h); err != nil {
		return nil, err
	}
	if method != http.MethodPost && len(body) == 0 {
		return &Message{}, nil
	}
	if err := jsonbody.CheckHeader(h); err != nil {
		return nil, fault.MessageUnreadable.Errorf("%w", err)
	}
	m, err := Read(body)
	if err != nil {
		return nil, err
	}
	return m, m.checkMirrors(h)
}

// NamesSession reports whether a target's query has a session of the SSE
// transport, as any SDK spells it.
func NamesSession(target string) bool {
	_, query, _ := strings.Cut(target, "?")
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		if name, _, _ := strings.Cut(pair, "="); jsonbody.Alike(origin.Unescape(name), "sessionId") {
			return true
		}
	}
	return false
}

// checkSpelling refuses a second value for a field, or a name that a server
// might take for the field's. It also refuses a field that Connection names,
// since we would act on it and the server would not get it.
func checkSpelling(h http.Header) error {
	for name := range field.Elements(h["Connection"]) {
		if field.HasPrefix(name, "mcp-") {
			return fault.HeaderMismatch.Errorf("Connection names a header of MCP")
		}
	}
	for name, values := range h {
		if !field.HasPrefix(name, "mcp-") {
			continue
		}
		for _, known := range []string{SessionField, methodField, nameField} {
			if len(name) == len(known) && (name != known || len(values) > 1) && field.HasPrefix(name, strings.ToLower(known)) {
				return fault.HeaderMismatch.Errorf("%s is repeated or misspelt", known)
			}
		}
	}
	return nil
}

// checkMirrors rejects headers that disagree with the body, because a server might route the message by them.
func (m *Message) checkMirrors(h http.Header) error {
	if h[methodField] != nil && h.Get(methodField) != m.Method {
		return fault.HeaderMismatch.Errorf("%s is %.64q, and the body's method %q", methodField, h.Get(methodField), m.Method)
	}
	switch m.Method {
	case "tools/call", "prompts/get", "resources/read":
		if h[nameField] != nil && decodeField(h.Get(nameField)) != m.Uses[0].Name {
			return fault.HeaderMismatch.Errorf("%s is not the name that the body has", nameField)
		}
	}
	return nil
}

// decodeField returns "", which is no item's name, for a bad encoding.
func decodeField(value string) string {
	inner, opened := strings.CutPrefix(value, "=?base64?")
	inner, closed := strings.CutSuffix(inner, "?=")
	if !opened || !closed {
		return value
	}
	decoded, err := base64.StdEncoding.Strict().DecodeString(inner)
	if err != nil {
		return ""
	}
	return string(decoded)
}

// RefusalStatus returns the HTTP status of a refusal. A bad task or cursor gets
// 200, as it does from a server: after a 404, a client would give up its session.
func RefusalStatus(d problem.Details) int {
	if code := fault.Code(d.Code); code == fault.TaskUnknown || code == fault.CursorInvalid {
		return http.StatusOK
	}
	return d.Status
}

// Refusal returns the body that refuses a message. That is a JSON-RPC error, the only form that every client
// displays. JSON-RPC has no answer to a notification or a response, so those get AIP's error object.
func Refusal(message []byte, d problem.Details) any {
	code := jsonbody.RPCCode(d.Status)
	switch fault.Code(d.Code) {
	case fault.HeaderMismatch:
		code = codeHeaderMismatch
	case fault.TaskUnknown, fault.CursorInvalid:
		code = jsonbody.InvalidParams
	case fault.MessageUnreadable:
		code = jsonbody.InvalidRequest
		if !json.Valid(message) {
			code = jsonbody.ParseError
		}
	default:
		if members, err := jsonbody.Parse(message); err == nil && !isRequest(members) {
			return d.AIP()
		}
	}
	return jsonbody.NewRPCError(message, code, d.Code+": "+cmp.Or(d.Detail, d.Remedy), d.AIP())
}

func isRequest(members jsonbody.Object) bool {
	id, _ := members.Get("id")
	method, _ := members.Get("method")
	return id != nil && method != nil
}

// Recognize reports whether a request is evidently one of MCP's, by its fields or by its message.
func Recognize(h http.Header, body []byte) bool {
	if h[SessionField] != nil || h[methodField] != nil || h["Mcp-Protocol-Version"] != nil {
		return true
	}
	// These quick tests avoid parsing the messages of other protocols.
	mentions := func(word string) bool { return bytes.Contains(body, []byte(word)) }
	if !mentions(`"jsonrpc"`) || !slices.ContainsFunc([]string{`"tools`, `"prompts`, `"resources`, `"protocolVersion"`}, mentions) {
		return false
	}
	members, _ := jsonbody.Parse(body)
	switch method, _ := members.Text("method"); method {
	case methodInitialize: // which the Language Server Protocol has too
		version, _ := members.Find("params", "protocolVersion")
		return version != nil
	case "tools/list", "prompts/list", "resources/list":
		return true
	default:
		return guarded[method] != nil
	}
}
