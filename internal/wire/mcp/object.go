package mcp

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// Names and error codes that the transports act on.
const (
	VersionField = "Mcp-Protocol-Version"

	MetaVersion      = "io.modelcontextprotocol/protocolVersion"
	MetaSubscription = "io.modelcontextprotocol/subscriptionId"

	MethodInitialize  = methodInitialize
	MethodInitialized = "notifications/initialized"
	MethodCancelled   = "notifications/cancelled"
	MethodListen      = "subscriptions/listen"

	CodeHeaderMismatch     = codeHeaderMismatch
	CodeMissingCapability  = -32021
	CodeUnsupportedVersion = -32022
)

// MaxPending bounds the unanswered requests of one stdio client or server.
const MaxPending = 256

// An Object is a JSON-RPC message, or a part of one, on its way between stdio and HTTP. It is
// parsed leniently, because dropping a result over a stray surrogate would leave its request
// waiting. Never decide on an Object what a caller may do: use [Read].
type Object map[string]json.RawMessage

// ParseObject reads one JSON-RPC message.
func ParseObject(data []byte) (m Object, err error) {
	if json.Unmarshal(data, &m) != nil || m.Text("jsonrpc") != "2.0" {
		return nil, errors.New("not one JSON-RPC message")
	}
	if m.Method() == "" && m["result"] == nil && m["error"] == nil {
		return nil, errors.New("a message with no method, result or error")
	}
	return m, nil
}

// At returns the value at the end of a path of names, or nil.
func (o Object) At(path ...string) json.RawMessage {
	last := len(path) - 1
	return o.Object(path[:last]...)[path[last]]
}

// Object returns the object at a path, or nil.
func (o Object) Object(path ...string) Object {
	for _, name := range path {
		var inner Object
		_ = json.Unmarshal(o[name], &inner) // what is no object has no members
		o = inner
	}
	return o
}

// Text returns the string at a path, or "".
func (o Object) Text(path ...string) (text string) {
	_ = json.Unmarshal(o.At(path...), &text)
	return text
}

// With returns a copy of o with the value at a path replaced. If the path has no value, it returns
// o.
func (o Object) With(value json.RawMessage, name string, below ...string) Object {
	if o.At(append([]string{name}, below...)...) == nil {
		return o
	}
	if len(below) > 0 {
		value = o.Object(name).With(value, below[0], below[1:]...).Line()
	}
	o = maps.Clone(o)
	o[name] = value
	return o
}

// Method is "" for a response.
func (o Object) Method() string { return o.Text("method") }

// IsRequest reports whether the message expects a response.
func (o Object) IsRequest() bool { return o.Method() != "" && o["id"] != nil }

// IsResponse reports whether the message answers a request.
func (o Object) IsResponse() bool { return o.Method() == "" }

// Version is the protocol version of a sessionless request, and otherwise "".
func (o Object) Version() string { return o.Text("params", "_meta", MetaVersion) }

// ErrorCode is the code of an error response, and otherwise 0.
func (o Object) ErrorCode() (code int) {
	_ = json.Unmarshal(o.At("error", "code"), &code)
	return code
}

// Line encodes o as one line. A line break inside it would let a server read one checked message as
// several unchecked ones.
func (o Object) Line() []byte { return Encode(o) }

// Encode returns value as one line of JSON.
func Encode(value any) []byte {
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(value) // every value was parsed, or is ours
	return bytes.ToValidUTF8(out.Bytes(), []byte("\ufffd"))
}

// IDKey returns a key that is the same for each spelling of a request id, and differs for 1 and
// "1".
func IDKey(id json.RawMessage) string {
	var text string
	if json.Unmarshal(id, &text) == nil && id[0] == '"' {
		return `"` + text
	}
	return string(id)
}

// Notification returns a message without an id. params may be nil.
func Notification(method string, params Object) Object {
	m := Object{"jsonrpc": Encode("2.0"), "method": Encode(method)}
	if params != nil {
		m["params"] = params.Line()
	}
	return m
}

// Failure returns the error response for err. Its message begins with parley's code.
func Failure(id json.RawMessage, err error) Object {
	return FailureWithCode(id, jsonbody.RPCCode(problem.Local(err).Status), err)
}

// FailureWithCode is [Failure] with a chosen JSON-RPC code.
func FailureWithCode(id json.RawMessage, number int, err error) Object {
	d := problem.Local(err)
	message := d.Code
	if d.Detail != "" {
		message += ": " + d.Detail
	}
	if d.Remedy != "" {
		message += " (" + d.Remedy + ")"
	}
	return Object{"jsonrpc": Encode("2.0"), "id": id, "error": Encode(jsonbody.NewRPCError(nil, number, message, d.AIP()).Error)}
}

// ErrLongLine is the error of [ReadLine] for a line over its limit.
var ErrLongLine = errors.New("a line is too long")

// ReadLine returns the next line of a stdio transport. For a line over the limit, it returns the
// start with [ErrLongLine] and discards the rest.
func ReadLine(r *bufio.Reader, limit int) (line []byte, err error) {
	for long := false; ; {
		chunk, err := r.ReadSlice('\n')
		chunk = bytes.TrimSuffix(chunk, []byte("\n"))
		long = long || len(line)+len(chunk) > limit
		line = append(line, chunk[:min(len(chunk), limit-len(line))]...)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
		case long:
			return line, ErrLongLine
		case errors.Is(err, io.EOF) && len(line) > 0:
			return line, nil
		default:
			return line, err
		}
	}
}
