package httpsig

import (
	"encoding/base64"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sfv"
)

// A component names a part of a request: a header field, or with a leading @,
// something derived from the request line.
type component struct {
	name   string
	params string // serialised, each with its semicolon
	member string // what the key or name parameter picks
}

func componentOf(item sfv.Item) (component, error) {
	name, ok := item.Value.Text()
	if !ok {
		return component{}, fault.SignatureInvalid.Errorf("a covered component is not a string")
	}
	c := component{name: name, params: string(item.Params.Append(nil))}
	if len(item.Params) == 1 {
		c.member, _ = item.Params[0].Value.Text()
	}
	return c, nil
}

// isFieldName reports whether s names a header field, in lower case.
func isFieldName(s string) bool {
	for _, c := range []byte(s) {
		if (c < 'a' || c > 'z') && (c < '0' || c > '9') && strings.IndexByte("-_.!#$%&'*+^`|~", c) < 0 {
			return false
		}
	}
	return s != ""
}

func (c component) derived() bool { return strings.HasPrefix(c.name, "@") }

// picks reports whether the only parameter is a String that prefix introduces.
func (c component) picks(prefix string) bool {
	return c.member != "" && strings.HasPrefix(c.params, prefix)
}

func (c component) appendID(b []byte) []byte {
	b = append(b, '"')
	b = append(b, c.name...)
	b = append(b, '"')
	return append(b, c.params...)
}

func (c component) appendValue(b []byte, r *Request, form queryForm) ([]byte, error) {
	switch {
	case c.name == "@query-param" && c.picks(";name="):
		return appendQueryParam(b, r.query(), c.member)
	case c.derived() && c.params == "":
		return appendDerived(b, r, c.name, form)
	case c.derived() || c.params != "" && c.params != ";bs" && !c.picks(";key="):
		return nil, fault.InvalidInput.Errorf("component %.64q has the unsupported parameters %.64q", c.name, c.params)
	case !isFieldName(c.name):
		return nil, fault.InvalidInput.Errorf("component %.64q is not a field name in lower case", c.name)
	}
	lines := r.field(c.name)
	if len(lines) == 0 {
		return nil, fault.SignatureInvalid.Errorf("the covered field %.64q is absent", c.name)
	}
	if c.member != "" {
		return c.appendMember(b, lines)
	}
	return appendLines(b, lines, c.params == ";bs"), nil
}

func appendDerived(b []byte, r *Request, name string, form queryForm) ([]byte, error) {
	switch name {
	case "@method":
		return append(b, r.Method...), nil
	case "@scheme":
		return append(b, strings.ToLower(r.Scheme)...), nil
	case "@authority":
		return append(b, r.authority()...), nil
	case "@target-uri":
		return appendTargetURI(b, r)
	case "@request-target":
		return append(b, r.target()...), nil
	case "@path":
		path, _, _ := strings.Cut(r.target(), "?")
		return append(b, path...), nil
	case "@query":
		return append(append(b, form...), r.query()...), nil
	}
	return nil, fault.InvalidInput.Errorf("component %.64q is not supported in a request", name)
}

func appendTargetURI(b []byte, r *Request) ([]byte, error) {
	// Otherwise bytes could move between host and path under one signature.
	if strings.ContainsAny(r.Authority, "/?#") || r.target()[0] != '/' {
		return nil, fault.SignatureInvalid.Errorf("authority %.64q and target %.64q do not form a URI", r.Authority, r.Target)
	}
	b = append(b, strings.ToLower(r.Scheme)...)
	b = append(b, "://"...)
	b = append(b, r.authority()...)
	return append(b, r.target()...), nil
}

func appendLines(b []byte, lines []string, asBytes bool) []byte {
	for i, line := range lines {
		if i > 0 {
			b = append(b, ", "...)
		}
		line = strings.Trim(line, " \t")
		if asBytes {
			b = appendByteSequence(b, []byte(line))
		} else {
			b = append(b, line...)
		}
	}
	return b
}

func appendByteSequence(b, value []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(b, ':'), value), ':')
}

func (c component) appendMember(b []byte, lines []string) ([]byte, error) {
	dict, err := sfv.Parse(lines)
	if err != nil {
		return nil, fault.SignatureInvalid.Errorf("covered field %.64q: %w", c.name, err)
	}
	member, ok := dict.Get(c.member)
	if !ok {
		return nil, fault.SignatureInvalid.Errorf("the covered field %.64q has no member %.64q", c.name, c.member)
	}
	return member.Append(b), nil
}

func appendQueryParam(b []byte, query, name string) ([]byte, error) {
	if strings.Count(query, "&") >= maxParts {
		return nil, fault.SignatureInvalid.Errorf("the query has more than %d parameters", maxParts)
	}
	found := 0
	for pair := range strings.SplitSeq(query, "&") {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		pairName, okName := reencode(rawName)
		value, okValue := reencode(rawValue)
		if !okName || !okValue {
			return nil, fault.SignatureInvalid.Errorf("the query is not percent-encoded UTF-8")
		}
		if pairName == name {
			b = append(b, value...)
			found++
		}
	}
	if found != 1 {
		return nil, fault.SignatureInvalid.Errorf("the covered query parameter %.64q occurs %d times", name, found)
	}
	return b, nil
}

// formEscapes turns Go's query escaping into that of RFC 9421, section 2.2.8.
var formEscapes = strings.NewReplacer("+", "%20", "~", "%7E", "%2A", "*")

func reencode(raw string) (string, bool) {
	text, err := url.QueryUnescape(raw)
	return formEscapes.Replace(url.QueryEscape(text)), err == nil && utf8.ValidString(text)
}
