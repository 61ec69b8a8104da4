// Package mcpstdio translates between MCP's stdio transport and Streamable
// HTTP, with sessions (to 2025-11-25) and without (from 2026-07-28).
//
// [Connect] lets a stdio client use an HTTP server, and a [Pool] makes stdio
// servers answer HTTP. Neither decides what a caller may do.
package mcpstdio

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const (
	headerSession = mcp.SessionField
	headerVersion = "Mcp-Protocol-Version"

	metaVersion      = "io.modelcontextprotocol/protocolVersion"
	metaSubscription = "io.modelcontextprotocol/subscriptionId"

	methodInitialize  = "initialize"
	methodInitialized = "notifications/initialized"
	methodCancelled   = "notifications/cancelled"
	methodListen      = "subscriptions/listen"

	headerMismatch     = -32020
	missingCapability  = -32021
	unsupportedVersion = -32022

	// maxPending bounds the unanswered requests of one client or process.
	maxPending = 256
)

// An object is a message or a part of one. It is read leniently, since a result
// that is dropped for a stray surrogate would leave its request waiting.
type object map[string]json.RawMessage

// parse reads one JSON-RPC message.
func parse(data []byte) (m object, err error) {
	if json.Unmarshal(data, &m) != nil || m.text("jsonrpc") != "2.0" {
		return nil, errors.New("not one JSON-RPC message")
	}
	if m.method() == "" && m["result"] == nil && m["error"] == nil {
		return nil, errors.New("a message with no method, result or error")
	}
	return m, nil
}

// at returns the value at the end of a path of names, or nil.
func (o object) at(path ...string) json.RawMessage {
	last := len(path) - 1
	return o.object(path[:last]...)[path[last]]
}

func (o object) object(path ...string) object {
	for _, name := range path {
		var inner object
		_ = json.Unmarshal(o[name], &inner) // what is no object has no members
		o = inner
	}
	return o
}

func (o object) text(path ...string) (text string) {
	_ = json.Unmarshal(o.at(path...), &text)
	return text
}

// with returns o with the value at a path replaced, if there is one.
func (o object) with(value json.RawMessage, name string, below ...string) object {
	if o.at(append([]string{name}, below...)...) == nil {
		return o
	}
	if len(below) > 0 {
		value = o.object(name).with(value, below[0], below[1:]...).line()
	}
	o = maps.Clone(o)
	o[name] = value
	return o
}

func (o object) method() string   { return o.text("method") }
func (o object) isRequest() bool  { return o.method() != "" && o["id"] != nil }
func (o object) isResponse() bool { return o.method() == "" }

// version is the protocol version of a sessionless request, and otherwise "".
func (o object) version() string { return o.text("params", "_meta", metaVersion) }

func (o object) errorCode() (code int) {
	_ = json.Unmarshal(o.at("error", "code"), &code)
	return code
}

// line writes o with no line break but the last. One inside would let a single
// checked message be read as several unchecked ones.
func (o object) line() []byte { return encode(o) }

func encode(value any) []byte {
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(value) // every value was parsed, or is ours
	return bytes.ToValidUTF8(out.Bytes(), []byte("\ufffd"))
}

// idKey is the same for each spelling of an id, and differs for 1 and "1".
func idKey(id json.RawMessage) string {
	var text string
	if json.Unmarshal(id, &text) == nil && id[0] == '"' {
		return `"` + text
	}
	return string(id)
}

func notification(method string, params object) object {
	m := object{"jsonrpc": encode("2.0"), "method": encode(method)}
	if params != nil {
		m["params"] = params.line()
	}
	return m
}

// failure is an error response, with parley's code at the head of its message.
func failure(id json.RawMessage, number int, d problem.Details) object {
	message := d.Code
	if d.Detail != "" {
		message += ": " + d.Detail
	}
	if d.Remedy != "" {
		message += " (" + d.Remedy + ")"
	}
	return object{"jsonrpc": encode("2.0"), "id": id, "error": jsonError(number, message, d.AIP())}
}

func jsonError(number int, message string, data any) json.RawMessage {
	return encode(jsonbody.NewRPCError(nil, number, message, data).Error)
}

var errLongLine = errors.New("a line is too long")

// readLine returns the next line. Of one over the limit it returns the start
// with errLongLine, and keeps nothing of the rest.
func readLine(r *bufio.Reader, limit int) (line []byte, err error) {
	for long := false; ; {
		chunk, err := r.ReadSlice('\n')
		chunk = bytes.TrimSuffix(chunk, []byte("\n"))
		long = long || len(line)+len(chunk) > limit
		line = append(line, chunk[:min(len(chunk), limit-len(line))]...)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
		case long:
			return line, errLongLine
		case errors.Is(err, io.EOF) && len(line) > 0:
			return line, nil
		default:
			return line, err
		}
	}
}
