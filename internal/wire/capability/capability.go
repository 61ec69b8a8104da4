// Package capability says what a capability string covers. Start with [Covers].
//
// On the wire a capability is opaque. When it is enforced, a final * matches any ending.
package capability

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	// Peer is the grant that every parley offers, because AITP wants one in
	// each direction. It opens no route.
	Peer = "parley.peer"
	// Call is what a route needs unless it names another capability.
	Call = "call"
	// MaxLength bounds one capability, in bytes.
	MaxLength = 256
)

// The prefixes of the capabilities for MCP's tools, resources and prompts.
const (
	Tool     = "tool:"
	Resource = "resource:"
	Prompt   = "prompt:"
)

// Check reports why an operator may not write c. What passes is safe in a
// header, a log line and a Datalog string.
func Check(c string) error {
	if c == "" {
		return errors.New("a capability is empty")
	}
	if len(c) > MaxLength {
		return fmt.Errorf("a capability is longer than %d bytes", MaxLength)
	}
	for i, r := range c {
		switch {
		case r <= ' ' || r > '~' || strings.ContainsRune(`"\],`, r):
			return fmt.Errorf("capability %q holds %q; use visible ASCII without quotes, backslashes, commas or ]", c, r)
		case r == '*' && i != len(c)-1:
			return fmt.Errorf("capability %q has a * that is not last", c)
		}
	}
	return nil
}

// Covers reports whether holding the set gives all that c does.
func Covers(set []string, c string) bool {
	// Wildcards compare by prefix, or "a**" would cover "a*", and so "ab".
	stem := strings.TrimSuffix(c, "*")
	for _, held := range set {
		prefix, wild := strings.CutSuffix(held, "*")
		if held == c || wild && strings.HasPrefix(stem, prefix) {
			return true
		}
	}
	return false
}

// CoversAll reports whether holding the set gives all that the others do.
func CoversAll(set, others []string) bool {
	return !slices.ContainsFunc(others, func(c string) bool { return !Covers(set, c) })
}

// CoversAnyMCP reports whether the set covers any tool, resource or prompt at all.
func CoversAnyMCP(set []string) bool {
	return slices.ContainsFunc([]string{Tool, Resource, Prompt}, func(prefix string) bool {
		return Covers(set, prefix) || slices.ContainsFunc(set, func(held string) bool { return strings.HasPrefix(held, prefix) })
	})
}

// Intersect returns a sorted set that covers just what both a and b cover.
func Intersect(a, b []string) []string {
	var both []string
	for _, c := range slices.Concat(a, b) {
		if Covers(a, c) && Covers(b, c) {
			both = append(both, c)
		}
	}
	return Sorted(both)
}

// Sorted sorts set in place and drops repeats.
func Sorted(set []string) []string {
	slices.Sort(set)
	return slices.Compact(set)
}
