package a2a

import (
	"cmp"
	"net/http"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const taskNotFound = -32001

// statusNames are those of google.rpc.Code.
var statusNames = map[int]string{
	400: "INVALID_ARGUMENT", 401: "UNAUTHENTICATED", 403: "PERMISSION_DENIED", 404: "NOT_FOUND",
	413: "RESOURCE_EXHAUSTED", 429: "RESOURCE_EXHAUSTED", 502: "UNAVAILABLE", 503: "UNAVAILABLE",
}

type errorInfo struct {
	Type     string            `json:"@type"`
	Reason   string            `json:"reason"`
	Domain   string            `json:"domain"`
	Metadata map[string]string `json:"metadata"`
}

// Refusal returns the status and JSON with which to refuse a request. A request for
// another caller's task gets the same error as one for a task that does not exist.
func Refusal(target string, request []byte, d problem.Details) (status int, body any) {
	message := d.Code + ": " + cmp.Or(d.Detail, d.Remedy)
	info := errorInfo{"type.googleapis.com/google.rpc.ErrorInfo", d.Code, "parley", d.Members()}
	status, code, class := d.Status, jsonbody.RPCCode(d.Status), d.Code
	switch fault.Code(d.Code) {
	case fault.TaskUnknown:
		info.Reason, info.Domain = "TASK_NOT_FOUND", "a2a-protocol.org"
		status, code, class = http.StatusOK, taskNotFound, "TaskNotFoundError"
	case fault.CursorInvalid:
		status, code = http.StatusOK, jsonbody.InvalidParams
	case fault.MessageUnreadable:
		code = jsonbody.InvalidRequest
	}
	if !IsREST(target) {
		return status, jsonbody.NewRPCError(request, code, message, []errorInfo{info})
	}
	// 1.x reads error. In 0.3, JavaScript reads code, and Python type.
	return d.Status, map[string]any{
		"code": code, "type": class, "message": message,
		"error": map[string]any{"code": d.Status, "status": cmp.Or(statusNames[d.Status], "INTERNAL"), "message": message, "details": []errorInfo{info}},
	}
}
