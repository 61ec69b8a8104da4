// Package a2a reads the Agent2Agent protocol, 0.3 and 1.x, in its JSON-RPC and REST bindings. It does no I/O.
//
// Start with [Read], which says what a request asks for and which tasks it
// touches, or with [ParseCard] for an agent card.
package a2a

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// An Operation is one of A2A's, whichever version or binding spells it.
type Operation string

// The operations, as far as they need telling apart.
const (
	Send         Operation = "SendMessage"
	GetTask      Operation = "GetTask"
	ListTasks    Operation = "ListTasks"
	CancelTask   Operation = "CancelTask"
	Subscribe    Operation = "SubscribeToTask"
	PushConfig   Operation = "TaskPushNotificationConfig"
	ExtendedCard Operation = "GetExtendedAgentCard"
)

type method struct {
	operation Operation
	// idIsTask says that params.id names a task.
	idIsTask bool
}

var methods = map[string]method{
	"SendMessage": {Send, false}, "SendStreamingMessage": {Send, false},
	"message/send": {Send, false}, "message/stream": {Send, false},
	"GetTask": {GetTask, true}, "tasks/get": {GetTask, true},
	"ListTasks": {ListTasks, false}, "tasks/list": {ListTasks, false},
	"CancelTask": {CancelTask, true}, "tasks/cancel": {CancelTask, true},
	"SubscribeToTask": {Subscribe, true}, "tasks/resubscribe": {Subscribe, true},

	"CreateTaskPushNotificationConfig": {PushConfig, false}, "tasks/pushNotificationConfig/set": {PushConfig, false},
	"GetTaskPushNotificationConfig": {PushConfig, false}, "tasks/pushNotificationConfig/get": {PushConfig, true},
	"ListTaskPushNotificationConfigs": {PushConfig, false}, "tasks/pushNotificationConfig/list": {PushConfig, true},
	"DeleteTaskPushNotificationConfig": {PushConfig, false}, "tasks/pushNotificationConfig/delete": {PushConfig, true},

	"GetExtendedAgentCard": {ExtendedCard, false}, "agent/getAuthenticatedExtendedCard": {ExtendedCard, false},
}

// A Request is what a call to an agent asks for.
type Request struct {
	Operation Operation
	REST      bool
	// Tasks and Context are all that it names, wherever a server might look.
	Tasks   []string
	Context string
	// Token is metadata.aip_token. OtherTokens are those anywhere else in the body or query.
	Token       string
	OtherTokens []string

	envelope jsonbody.Object // of JSON-RPC
	params   jsonbody.Object
}

// Read parses a request, and refuses one that it does not understand. target
// is the request's path, relative to the agent's own, with its query.
func Read(httpMethod, target string, header http.Header, body []byte) (*Request, error) {
	r := &Request{}
	if err := r.read(httpMethod, target, header, body); err != nil {
		return nil, fault.MessageUnreadable.Errorf("A2A: %w", err)
	}
	return r, nil
}

func (r *Request) read(httpMethod, target string, header http.Header, body []byte) (err error) {
	if strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "application/grpc") {
		return errors.New("the gRPC binding is not supported")
	}
	if strings.EqualFold(header.Get("Upgrade"), "websocket") { // no other upgrade is passed on
		return errors.New("a WebSocket would carry requests that are not read")
	}
	path, query, _ := strings.Cut(target, "?")
	if err := errors.Join(r.readPath(httpMethod, path), r.readQuery(query)); err != nil {
		return err
	}
	var members jsonbody.Object
	if len(body) > 0 {
		if err := jsonbody.CheckHeader(header); err != nil {
			return err
		}
		if members, err = jsonbody.Parse(body); err != nil {
			return err
		}
	}
	if r.REST {
		err = r.readREST(members)
	} else {
		err = r.readRPC(httpMethod, members)
	}
	if err == nil {
		err = r.readParams(body)
	}
	if err == nil && len(r.Tasks) == 0 && !slices.Contains([]Operation{Send, ListTasks, ExtendedCard}, r.Operation) {
		err = errors.New("the request names no task")
	}
	return err
}

// readRPC refuses members that JSON-RPC does not define, because a server that
// reads the path as REST could act on them.
func (r *Request) readRPC(httpMethod string, envelope jsonbody.Object) error {
	if httpMethod != http.MethodPost {
		return errors.New("the path is none of the REST binding's, and JSON-RPC is a POST")
	}
	for _, m := range envelope {
		if !slices.Contains([]string{"jsonrpc", "id", "method", "params"}, m.Name) {
			return fmt.Errorf("a JSON-RPC request has no member %.64q", m.Name)
		}
	}
	name, err := envelope.Text("method")
	m, known := methods[name]
	if err != nil || !known {
		return fmt.Errorf("the method %.64q is not known", name)
	}
	r.Operation, r.envelope = m.operation, envelope
	r.params, err = envelope.Object("params")
	if err != nil || !m.idIsTask {
		return err
	}
	return r.readID()
}

func (r *Request) readREST(body jsonbody.Object) error {
	if method, err := body.Get("method"); err != nil || method != nil {
		return errors.New("a path of the REST binding has a JSON-RPC body")
	}
	r.params = body
	if r.Operation == CancelTask || r.Operation == Subscribe || r.Operation == GetTask {
		return r.readID()
	}
	return nil
}

func (r *Request) readID() error {
	id, err := r.params.Text("id")
	if id != "" {
		r.Tasks = append(r.Tasks, id)
	}
	return err
}

// readQuery looks where the REST binding puts the fields of a GET.
func (r *Request) readQuery(query string) error {
	values, err := url.ParseQuery(query)
	if err != nil {
		return err
	}
	for name, list := range values {
		name, _, _ = strings.Cut(name, "[") // Express can read taskId[0] as taskId
		is := roleOf(name, false)
		if jsonbody.Alike(name, "id") && r.REST && r.Operation != PushConfig {
			is = taskID
		}
		for _, value := range list {
			if err := r.note(is, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// IsREST reports whether a request's path is one of the REST binding's.
func IsREST(target string) bool {
	path, _, _ := strings.Cut(target, "?")
	var r Request
	return r.readPath(http.MethodGet, path) != nil || r.REST
}

var errPath = errors.New("the path looks like the REST binding's, but is none of its operations")

// readPath finds the REST operation, below any prefix such as /v1 or a tenant. It matches
// as loosely as any server's router does. A path that does not match is read as JSON-RPC.
func (r *Request) readPath(method, path string) error {
	decoded, err := url.PathUnescape(path)
	if err != nil || strings.ContainsAny(decoded, "%;") || strings.Count(decoded, "/") != strings.Count(path, "/") {
		return errors.New("the path has a parameter, an encoded slash or a doubled escape")
	}
	segments := strings.Split(strings.Trim(decoded, "/"), "/")
	if i := slices.IndexFunc(segments, func(s string) bool { return strings.EqualFold(s, "tasks") }); i >= 0 {
		r.REST = true
		return r.readTaskPath(method, segments[i+1:])
	}
	switch last := strings.ToLower(segments[len(segments)-1]); {
	case last == "message:send" || last == "message:stream":
		r.Operation, r.REST = Send, true
	case last == "extendedagentcard" || last == "card":
		r.Operation, r.REST = ExtendedCard, true
	case strings.Contains(decoded, ":"):
		return errPath
	}
	return nil
}

func (r *Request) readTaskPath(method string, rest []string) error {
	if len(rest) == 0 {
		r.Operation = ListTasks
		return nil
	}
	id := rest[0]
	if len(rest) > 1 {
		r.Operation, r.Tasks = PushConfig, []string{id}
		if len(rest) > 3 || !strings.EqualFold(rest[1], "pushNotificationConfigs") {
			return errPath
		}
		return nil
	}
	r.Operation = GetTask
	if stem, ok := strings.CutSuffix(id, ":cancel"); ok && method == http.MethodPost {
		r.Operation, id = CancelTask, stem
	} else if stem, ok := strings.CutSuffix(id, ":subscribe"); ok {
		r.Operation, id = Subscribe, stem
	}
	r.Tasks = []string{id}
	return nil
}
