package a2a

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// EditResult passes the result in a reply, or in one event of it, through edit.
// A reply that holds an error instead is returned as it is.
func (r *Request) EditResult(reply []byte, edit func(jsonbody.Raw) (jsonbody.Raw, error)) ([]byte, error) {
	if r.REST {
		return edit(reply)
	}
	envelope, err := jsonbody.Parse(reply)
	if err != nil {
		return nil, unreadable(err)
	}
	result, err := envelope.Get("result")
	if err != nil || result == nil {
		return reply, unreadable(err)
	}
	if result, err = edit(result); err != nil {
		return nil, err
	}
	return envelope.With("result", result).Raw(), nil
}

func unreadable(err error) error {
	if err == nil {
		return nil
	}
	return fault.ReplyUnreadable.Errorf("A2A: %w", err)
}

// Named returns the task and the context of a message's result, or of one of
// its events. Either may be "".
func (r *Request) Named(reply []byte) (task, context string) {
	result, _ := jsonbody.Parse(reply) // an unreadable reply names no task
	if !r.REST {
		result, _ = result.Object("result")
	}
	// 0.3's JSON-RPC has the object itself, and every other form wraps it.
	for _, m := range result {
		for _, wrapper := range []string{"task", "message", "msg", "statusUpdate", "artifactUpdate"} {
			if jsonbody.Alike(m.Name, wrapper) {
				inner, _ := jsonbody.Members(m.Value)
				return named(inner)
			}
		}
	}
	return named(result)
}

func named(o jsonbody.Object) (task, context string) {
	for _, m := range o {
		switch {
		case m.Name == "id", jsonbody.Alike(m.Name, "taskId"):
			task, _ = jsonbody.Object{m}.Text(m.Name)
		case jsonbody.Alike(m.Name, "contextId"):
			context, _ = jsonbody.Object{m}.Text(m.Name)
		}
	}
	return task, context
}

// FilterTasks returns the result of ListTasks with only the tasks that keep
// accepts. It still has a cursor, so a page may be empty and not the last.
func FilterTasks(result jsonbody.Raw, keep func(id string) bool) (jsonbody.Raw, error) {
	keepTask := func(task jsonbody.Raw) bool {
		members, _ := jsonbody.Members(task)
		id, _ := members.Text("id")
		return keep(id)
	}
	if result.Kind() == '[' {
		tasks, _, err := jsonbody.Filter(result, keepTask)
		return tasks, unreadable(err)
	}
	list, err := jsonbody.Parse(result)
	if err != nil {
		return nil, unreadable(err)
	}
	count := 0
	if tasks, err := list.Get("tasks"); err != nil {
		return nil, unreadable(err)
	} else if tasks != nil {
		if tasks, count, err = jsonbody.Filter(tasks, keepTask); err != nil {
			return nil, unreadable(err)
		}
		list = list.With("tasks", tasks)
	}
	for i, m := range list {
		if jsonbody.Alike(m.Name, "totalSize") {
			list[i].Value = jsonbody.Raw(strconv.Itoa(count)) // the true one counts other callers' tasks
		}
	}
	return list.Raw(), nil
}

const pageToken = "pageToken"

// OpenCursor passes the cursor of a ListTasks request through open, in the query
// and in the body. It returns the new target, and the new body or nil if there is none.
func (r *Request) OpenCursor(target string, open func(string) (string, error)) (_ string, body []byte, err error) {
	target, err = editQuery(target, pageToken, open)
	if err != nil || r.params == nil {
		return target, nil, err
	}
	params, err := r.params.Edit(jsonbody.EditText(open), pageToken)
	if err != nil {
		return "", nil, err
	}
	return target, r.bodyWith(params), nil
}

// editQuery leaves every other parameter as it was written. [Read] has checked the escapes.
func editQuery(target, parameter string, edit func(string) (string, error)) (string, error) {
	path, query, hasQuery := strings.Cut(target, "?")
	if !hasQuery {
		return target, nil
	}
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, _ := url.QueryUnescape(rawName)
		name, _, _ = strings.Cut(name, "[") // Express can read pageToken[0] as pageToken
		if rawValue == "" || !jsonbody.Alike(name, parameter) {
			continue
		}
		value, _ := url.QueryUnescape(rawValue)
		value, err := edit(value)
		if err != nil {
			return "", err
		}
		pairs[i] = rawName + "=" + url.QueryEscape(value)
	}
	return path + "?" + strings.Join(pairs, "&"), nil
}

// SealCursor passes the cursor in the result of ListTasks through seal.
func SealCursor(result jsonbody.Raw, seal func(string) string) (jsonbody.Raw, error) {
	if result.Kind() != '{' {
		return result, nil
	}
	list, err := jsonbody.Parse(result)
	if err == nil {
		list, err = list.Edit(jsonbody.EditText(func(cursor string) (string, error) { return seal(cursor), nil }), "nextPageToken")
	}
	return list.Raw(), unreadable(err)
}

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
