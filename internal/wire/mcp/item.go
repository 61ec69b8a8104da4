package mcp

import (
	"cmp"
	"fmt"
	"strings"
	"unicode"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A Kind is what the capabilities for one sort of item begin with.
type Kind string

// The kinds.
const (
	Tool     Kind = capability.Tool
	Resource Kind = capability.Resource
	Prompt   Kind = capability.Prompt
)

// maxCapability is the longest string that a token's policy can judge.
const maxCapability = 1024

// An Item is a tool or a prompt by its name, or a resource by its URI or template.
type Item struct {
	Kind Kind
	Name string
}

// Capability returns what a caller must hold to use the item, which is never a wildcard. If it fails, no
// grant can cover the item.
func (i Item) Capability() (string, error) {
	c := string(i.Kind) + i.Name
	switch {
	case i.Name == "" || len(c) > maxCapability || strings.ContainsFunc(c, unicode.IsControl):
	case i.Kind == Tool && capability.Check(c) == nil && !strings.HasSuffix(c, "*"):
		return c, nil
	case i.Kind == Prompt:
		c = escape(c, reserved+"%")
		fallthrough
	case i.Kind == Resource && !hasDotSegment(i.Name):
		c = escape(c, reserved)
		if len(c) <= maxCapability {
			return c, nil
		}
	}
	return "", fault.AIPScopeInsufficient.Errorf("no grant can cover %.64q", c)
}

// reserved is the ASCII that has no place in a capability, or a meaning there.
const reserved = ` "\],*`

// escape percent-encodes the special bytes, and all that are not printable ASCII.
func escape(text, special string) string {
	var out strings.Builder
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' || strings.IndexByte(special, b) >= 0 {
			fmt.Fprintf(&out, "%%%02X", b)
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}

// hasDotSegment reports whether a server might resolve a URI to something
// outside the prefix that it begins with. Servers decode, some twice over, and
// their templates take file names from the query too.
func hasDotSegment(uri string) bool {
	decoded := origin.Unescape(origin.Unescape(uri))
	if decoded != origin.Unescape(decoded) || strings.ContainsFunc(decoded, unicode.IsControl) {
		return true // URL parsers drop tabs and line ends, even between two dots
	}
	for segment := range strings.FieldsFuncSeq(decoded, func(r rune) bool { return strings.ContainsRune(`/\?#;:=&`, r) }) {
		if trimmed := strings.TrimSpace(segment); trimmed == "." || trimmed == ".." {
			return true
		}
	}
	return false
}

const (
	methodRootsChanged = "notifications/roots/list_changed"
	metaCapabilities   = "io.modelcontextprotocol/clientCapabilities"
)

// rootsDeclarations returns the places in the params at which a client says that it has roots.
func (m *Message) rootsDeclarations() [][]string {
	paths := [][]string{{"_meta", metaCapabilities, "roots"}}
	if m.Method == methodInitialize {
		paths = append(paths, []string{"capabilities", "roots"})
	}
	return paths
}

// readRoots knows an answer to roots/list by its shape. In a session it is a
// response, and without one it is among the inputResponses of a request.
func (m *Message) readRoots() error {
	for _, path := range m.rootsDeclarations() {
		declared, err := m.params.Find(path...)
		if err != nil {
			return err
		}
		m.declaresRoots = m.declaresRoots || declared != nil
	}
	answers, errResult := m.members.Find("result")
	inputs, errInputs := m.params.Find("inputResponses")
	if err := cmp.Or(errResult, errInputs); err != nil {
		return err
	}
	for _, input := range inputs {
		byKey, err := jsonbody.Members(input)
		if err != nil {
			return err
		}
		for _, answer := range byKey {
			answers = append(answers, answer.Value)
		}
	}
	m.SetsRoots = m.Method == methodRootsChanged
	for _, answer := range answers {
		roots, err := jsonbody.Object{{Name: "answer", Value: answer}}.Find("answer", "roots")
		if err != nil {
			return err
		}
		m.SetsRoots = m.SetsRoots || roots != nil
	}
	return nil
}

func (m *Message) withoutRoots(params jsonbody.Object) (_ jsonbody.Object, err error) {
	for _, path := range m.rootsDeclarations() {
		if params, err = params.Edit(func(jsonbody.Raw) (jsonbody.Raw, error) { return nil, nil }, path...); err != nil {
			return nil, err
		}
	}
	return params, nil
}
