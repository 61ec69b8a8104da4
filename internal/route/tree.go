package route

import (
	"cmp"
	"strings"

	"github.com/parley-agents/parley/internal/config"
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

// longest returns the routes of the longest path that covers a path in lower
// case, and how many segments that has. Of two as long, a literal segment comes
// before a wildcard.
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

// miscounts reports whether servers could disagree on which segment of a raw
// path stands at the place of a wildcard. To one server, a%2Fb is one segment and
// to another two. To a third, ;x is none.
func (n *node) miscounts(raw string) bool {
	sent, rest := cutSegment(raw)
	if !n.wildBelow || sent == "" {
		return false
	}
	loose, _ := loosest(sent) // the whole path has passed
	if strings.Count(loose, "/") != 1 || strings.ContainsFunc(Unescape(Unescape(sent)), isSlash) {
		return true
	}
	child := n.children[loose[1:]]
	return child != nil && child.miscounts(rest) || n.anyChild != nil && n.anyChild.miscounts(rest)
}

// cutSegment splits "/a/b" into "a" and "/b".
func cutSegment(path string) (segment, rest string) {
	path = strings.TrimPrefix(path, "/")
	if end := strings.IndexByte(path, '/'); end >= 0 {
		return path[:end], path[end:]
	}
	return path, ""
}
