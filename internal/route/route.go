// Package route finds the rule for a request, and refuses a path that parley
// and the agent behind it could read in different ways.
package route

import (
	"net/url"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
)

// A Table is safe for concurrent use.
type Table struct {
	// byPath is keyed in lower case, and by "" for the root.
	byPath  map[string][]*config.Route
	longest int
}

// NewTable indexes checked routes. With none, every path needs `call`.
func NewTable(routes []config.Route) *Table {
	if len(routes) == 0 {
		routes = []config.Route{{Path: "/", Access: config.AccessGranted, Capability: capability.Call}}
	}
	t := &Table{byPath: map[string][]*config.Route{}}
	for i := range routes {
		key := fold(strings.TrimSuffix(routes[i].Path, "/"))
		t.byPath[key] = append(t.byPath[key], &routes[i])
		t.longest = max(t.longest, len(key))
	}
	return t
}

// Match returns the route with the longest path that covers target, a path and
// query as they were sent. If that path has no route for the method, a shorter
// one does not stand in.
func (t *Table) Match(method, target string) (*config.Route, error) {
	raw, _, _ := strings.Cut(target, "?")
	path, err := url.PathUnescape(raw)
	if err != nil || !strings.HasPrefix(raw, "/") || strings.Contains(raw, "//") || strings.Contains(target, "#") {
		return nil, fault.PathAmbiguous.Errorf("the path is malformed or has a doubled slash")
	}
	if strings.ContainsFunc(path, func(r rune) bool { return r < ' ' || r == 0x7f || r == '\\' }) {
		return nil, fault.PathAmbiguous.Errorf("the path has a backslash or a control character")
	}
	loose, ok := loosest(path)
	if !ok {
		return nil, fault.PathAmbiguous.Errorf("the path has a dot segment")
	}
	// The route is chosen as the most forgiving server would read the path,
	// and must then cover it as the most literal one would.
	routes := t.lookup(loose)
	if routes == nil {
		return nil, fault.RouteUnknown.Errorf("no route covers the path")
	}
	if !covers(routes[0].Path, raw) {
		return nil, fault.PathAmbiguous.Errorf("the path may or may not mean the route %s", routes[0].Path)
	}
	route := forMethod(routes, method)
	if route == nil {
		return nil, fault.RouteUnknown.Errorf("the route %s does not list the method %.16q", routes[0].Path, method)
	}
	if strings.Count(path, "/") != strings.Count(raw, "/") && !route.EncodedSlashes {
		return nil, fault.PathAmbiguous.Errorf("the path has an encoded slash, and its route does not set encoded_slashes")
	}
	return route, nil
}

// loosest reads a decoded path as servers variously do: decoded again, without
// case, without ;parameters or trailing spaces, and with slashes merged. It
// reports false for a dot segment.
func loosest(path string) (string, bool) {
	if again, err := url.PathUnescape(path); err == nil {
		path = again
	}
	var loose strings.Builder
	loose.Grow(len(path))
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		segment, _, _ = strings.Cut(segment, ";")
		switch segment = strings.TrimRight(segment, " "); segment {
		case ".", "..":
			return "", false
		case "":
			continue
		}
		loose.WriteByte('/')
		loose.WriteString(segment)
	}
	return fold(loose.String()), true
}

// fold goes through upper case, where ſ meets s.
func fold(s string) string { return strings.ToLower(strings.ToUpper(s)) }

func (t *Table) lookup(path string) []*config.Route {
	for end := len(path); end >= 0; end = strings.LastIndexByte(path[:end], '/') {
		if end > t.longest {
			continue
		}
		if routes := t.byPath[path[:end]]; routes != nil {
			return routes
		}
	}
	return nil
}

// covers reports whether the first segments of a raw path are exactly the
// route's. An escape may stand only for a byte that needs one, since some
// servers route before they decode.
func covers(routePath, raw string) bool {
	routePath = strings.TrimSuffix(routePath, "/")
	rest, ok := strings.CutPrefix(raw, routePath)
	if !ok {
		rest, ok = strings.CutPrefix(raw, (&url.URL{Path: routePath}).EscapedPath())
	}
	return ok && (rest == "" || rest[0] == '/')
}

func forMethod(routes []*config.Route, method string) (found *config.Route) {
	for _, r := range routes {
		// Servers answer HEAD with their handler for GET.
		switch {
		case slices.Contains(r.Methods, method):
			return r
		case method == "HEAD" && slices.Contains(r.Methods, "GET"), found == nil && r.Methods == nil:
			found = r
		}
	}
	if method != strings.ToUpper(method) {
		return nil // some servers would read it as a method that has its own route
	}
	return found
}
