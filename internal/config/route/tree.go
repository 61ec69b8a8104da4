package route

import (
	"cmp"
	"reflect"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A node is a path, and the routes that have it.
type node struct {
	routes []*config.Route
	// children are keyed by the next segment in lower case. anyChild is for a wildcard.
	children map[string]*node
	anyChild *node
	// wildBelow says that some longer path has a wildcard after this one's last segment.
	wildBelow bool
}

func (n *node) add(segments []string, route *config.Route) {
	if len(segments) == 0 {
		n.routes = append(n.routes, route)
		return
	}
	var child *node
	if key := config.FoldPath(segments[0]); key == config.Wildcard {
		n.anyChild = cmp.Or(n.anyChild, &node{})
		child = n.anyChild
	} else {
		if n.children == nil {
			n.children = map[string]*node{}
		}
		child = cmp.Or(n.children[key], &node{})
		n.children[key] = child
	}
	child.add(segments[1:], route)
	n.wildBelow = n.wildBelow || n.anyChild != nil || child.wildBelow
}

// longest returns the routes of the longest path that covers a lower-case path, and its number of
// segments. Between two of equal length, a literal segment wins over a wildcard.
func (n *node) longest(path string) (routes []*config.Route, length int) {
	routes = n.routes
	segment, rest := cutSegment(path)
	if segment == "" {
		return routes, 0
	}
	for _, child := range [...]*node{n.children[segment], n.anyChild} {
		if child == nil {
			continue
		}
		if found, below := child.longest(rest); found != nil && below+1 > length {
			routes, length = found, below+1
		}
	}
	return routes, length
}

// bypassed returns a stricter route that the winning route would let a caller bypass, or nil. With
// /admin and /{tenant}/status, the longer route wins /admin/status, though the agent may well serve
// that path from its admin handler.
func (n *node) bypassed(winner *config.Route, method, path string) *config.Route {
	if !winner.HasWildcard() {
		return nil
	}
	for _, routes := range n.covering(path) {
		other := cmp.Or(forMethod(routes, method), routes[0])
		if namesWildcard(other.Segments(), winner.Segments()) && !isAsStrict(winner, other) {
			return other
		}
	}
	return nil
}

// covering returns the routes of every path that covers a path in lower case.
func (n *node) covering(path string) (found [][]*config.Route) {
	if n == nil {
		return nil
	}
	if n.routes != nil {
		found = append(found, n.routes)
	}
	if segment, rest := cutSegment(path); segment != "" {
		found = slices.Concat(found, n.children[segment].covering(rest), n.anyChild.covering(rest))
	}
	return found
}

// namesWildcard reports whether a shorter path has a literal segment where a longer one has a wildcard.
func namesWildcard(shorter, longer []string) bool {
	for i, segment := range shorter {
		if len(shorter) < len(longer) && longer[i] == config.Wildcard && segment != config.Wildcard {
			return true
		}
	}
	return false
}

// isAsStrict reports whether a route surely asks no less of a caller than another.
// Any grant counts as no less than the default, which is `call`.
func isAsStrict(route, other *config.Route) bool {
	rule := func(r config.Route) config.Route {
		r.Path, r.Methods, r.EncodedSlashes = "", nil, false
		return r
	}
	asked := rule(*other)
	return reflect.DeepEqual(asked, rule(*route)) || reflect.DeepEqual(asked, config.Route{Access: config.AccessOpen}) ||
		route.Access == config.AccessGranted && reflect.DeepEqual(asked, config.Route{Access: config.AccessGranted, Capability: capability.Call})
}

// isAmbiguous reports whether servers could disagree on which segment of a raw
// path stands at the place of a wildcard. Some servers read a%2Fb as one
// segment and others as two. Some drop a segment such as ;x altogether, and some
// end the path at a decoded ? or #.
func (n *node) isAmbiguous(raw string) bool {
	sent, rest := cutSegment(raw)
	if !n.wildBelow || sent == "" {
		return false
	}
	loose, _ := loosest(sent) // the whole path has passed
	decoded := origin.Unescape(origin.Unescape(sent))
	if strings.Count(loose, "/") != 1 || strings.ContainsFunc(decoded, isSlash) || rest != "" && strings.ContainsAny(decoded, "?#\x00") {
		return true
	}
	child := n.children[loose[1:]]
	return child != nil && child.isAmbiguous(rest) || n.anyChild != nil && n.anyChild.isAmbiguous(rest)
}

// cutSegment splits "/a/b" into "a" and "/b".
func cutSegment(path string) (segment, rest string) {
	path = strings.TrimPrefix(path, "/")
	if end := strings.IndexByte(path, '/'); end >= 0 {
		return path[:end], path[end:]
	}
	return path, ""
}
