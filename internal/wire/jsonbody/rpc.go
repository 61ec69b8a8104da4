package jsonbody

import "encoding/json"

// Error codes of JSON-RPC 2.0.
const (
	ParseError     = -32700
	InvalidRequest = -32600
	MethodNotFound = -32601
	InvalidParams  = -32602
)

// An RPCError is a JSON-RPC response that refuses.
type RPCError struct {
	JSONRPC string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Error   struct {
		Code    int    `json:"code"`
		Message string `json:"message"`
		Data    any    `json:"data,omitempty"`
	} `json:"error"`
}

// NewRPCError answers a request, with its id if that can be read.
func NewRPCError(request []byte, code int, message string, data any) RPCError {
	e := RPCError{JSONRPC: "2.0"}
	e.Error.Code, e.Error.Message, e.Error.Data = code, message, data
	members, _ := Parse(request)
	if id, _ := members.Get("id"); id.Kind() == '"' || id.Kind() == '0' {
		e.ID = json.RawMessage(id)
	}
	return e
}

// RPCCode returns the error code for a refusal with an HTTP status, such as
// -31403. It lies outside the range that JSON-RPC reserves.
func RPCCode(status int) int { return -31000 - status }
