package a2a

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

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
