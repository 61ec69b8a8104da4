// Package route finds the rule for a request, and refuses a path that parley
// and the agent behind it could read in different ways. Start with [Table.Match].
package route

import (
	"net/url"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A Table is safe for concurrent use.
type Table struct {
	root   node
	hasA2A bool
}

// NewTable indexes checked routes. With none, every path needs `call`.
func NewTable(routes []config.Route) *Table {
	if len(routes) == 0 {
		routes = []config.Route{{Path: "/", Access: config.AccessGranted, Capability: capability.Call}}
	}
	t := &Table{}
	for i := range routes {
		t.root.add(routes[i].Segments(), &routes[i])
		t.hasA2A = t.hasA2A || routes[i].Protocol == config.ProtocolA2A
	}
	return t
}

// HasA2A reports whether any route is an A2A agent's.
func (t *Table) HasA2A() bool { return t.hasA2A }

// Match returns the route with the longest path that covers target, a path and
// query as they were sent. If that path has no route for the method, a shorter
// one is not used instead.
func (t *Table) Match(method, target string) (*config.Route, error) {
	raw, _, _ := strings.Cut(target, "?")
	path, err := url.PathUnescape(raw)
	if err != nil || !strings.HasPrefix(raw, "/") || strings.Contains(raw, "//") || strings.Contains(target, "#") {
		return nil, fault.PathAmbiguous.Errorf("the path is malformed or has a doubled slash")
	}
	if strings.ContainsFunc(path, func(r rune) bool { return r < ' ' || r == 0x7f || r == '\\' }) {
		return nil, fault.PathAmbiguous.Errorf("the path has a backslash or a control character")
	}
	loose, err := loosest(raw)
	if err != nil {
		return nil, err
	}
	if t.root.isAmbiguous(raw) {
		return nil, fault.PathAmbiguous.Errorf("the path has an encoded /, ? or #, or an empty segment, where a route may have a wildcard")
	}
	// The route is chosen as the most forgiving server would read the path,
	// and must then cover it as the most literal one would.
	routes, _ := t.root.longest(loose)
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
	if other := t.root.bypassed(route, method, loose); other != nil {
		return nil, fault.PathAmbiguous.Errorf("the path may belong to the route %s or to %s", other.Path, route.Path).
			WithRemedy("The operator can add a route with this very path, to say which rule applies.")
	}
	if strings.Count(path, "/") != strings.Count(raw, "/") && !route.EncodedSlashes {
		return nil, fault.PathAmbiguous.Errorf("the path has an encoded slash, and its route does not set encoded_slashes")
	}
	return route, nil
}

// loosest reads a well-formed raw path as servers variously do: decoded twice,
// without case, without ;parameters or trailing spaces, with a decoded ?, # or
// NUL ending a name, and with slashes merged.
func loosest(raw string) (string, error) {
	var loose strings.Builder
	loose.Grow(len(raw))
	for sent := range strings.SplitSeq(raw, "/") {
		decoded := origin.Unescape(origin.Unescape(sent))
		// Servers that drop parameters before they decode end them at another slash.
		if _, parameters, _ := strings.Cut(decoded, ";"); strings.ContainsFunc(parameters, isSlash) {
			return "", fault.PathAmbiguous.Errorf("the path has an encoded slash in a ;parameter")
		}
		for segment := range strings.FieldsFuncSeq(decoded, isSlash) {
			if end := strings.IndexAny(segment, ";?#\x00"); end >= 0 {
				segment = segment[:end]
			}
			segment = strings.TrimRight(segment, " ")
			switch segment {
			case ".", "..":
				return "", fault.PathAmbiguous.Errorf("the path has a dot segment")
			case "":
				continue
			}
			loose.WriteByte('/')
			loose.WriteString(segment)
		}
	}
	return config.FoldPath(loose.String()), nil
}

// MayReadAs reports whether some server could take a segment of a well-formed
// raw path for name, which is in lower case.
func MayReadAs(segment, name string) bool {
	loose, _ := loosest(segment)
	return loose == "/"+name
}

func isSlash(r rune) bool { return r == '/' || r == '\\' }

// covers reports whether the first segments of a raw path are exactly the
// route's. An escape may stand only for a byte that needs one, since some
// servers route before they decode.
func covers(routePath, raw string) bool {
	for routePath != "" && routePath != "/" {
		var want, sent string
		want, routePath = cutSegment(routePath)
		sent, raw = cutSegment(raw)
		if isWildcard := want[0] == '{'; sent == "" || !isWildcard && sent != want && "/"+sent != (&url.URL{Path: "/" + want}).EscapedPath() {
			return false
		}
	}
	return true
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
