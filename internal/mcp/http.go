package mcp

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/jsonbody"
	"github.com/parley-agents/parley/internal/problem"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/route"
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
		if name, _, _ := strings.Cut(pair, "="); jsonbody.Alike(route.Unescape(name), "sessionId") {
			return true
		}
	}
	return false
}

// checkSpelling refuses a second value for a field, or a name that a server
// might take for the field's.
func checkSpelling(h http.Header) error {
	for name, values := range h {
		if !proxy.HasPrefix(name, "mcp-") {
			continue
		}
		for _, field := range []string{SessionField, methodField, nameField} {
			if len(name) == len(field) && (name != field || len(values) > 1) && proxy.HasPrefix(name, strings.ToLower(field)) {
				return fault.HeaderMismatch.Errorf("%s is repeated or misspelt", field)
			}
		}
	}
	return nil
}

// checkMirrors refuses fields that would route a message as another.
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

// Refusal returns the body that refuses a message. AIP's own shape is for a
// notification or a response, which JSON-RPC does not answer. All else gets a
// JSON-RPC error around it, the only shape that every client displays.
func Refusal(message []byte, d problem.Details) any {
	code := jsonbody.RPCCode(d.Status)
	switch fault.Code(d.Code) {
	case fault.HeaderMismatch:
		code = codeHeaderMismatch
	case fault.MessageUnreadable:
		if code = jsonbody.InvalidRequest; !json.Valid(message) {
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
