package httpsig

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sfv"
)

// A Signature is one member of Signature-Input with its member of Signature.
// Nothing in it can be believed before [Signature.Verify]. A parameter that was
// not sent has its zero value.
type Signature struct {
	Label            string
	Created, Expires time.Time
	Nonce, KeyID     string
	Alg, Tag         string

	components        []component
	params            string // the value of @signature-params
	value             []byte
	keyIDIsThumbprint bool // if it is sent
	ofResponse        bool
}

// Parse returns the signatures of a message, in the order of Signature-Input.
// There are 1 to 8, each with a label of its own and up to 64 components.
func Parse(h http.Header) ([]*Signature, error) {
	inputs, err := sfv.Parse(h["Signature-Input"])
	if err != nil {
		return nil, fault.SignatureInvalid.Errorf("Signature-Input: %w", err)
	}
	if len(inputs) > maxSignatures {
		return nil, fault.SignatureInvalid.Errorf("the request has more than %d signatures", maxSignatures)
	}
	values, err := parseSignatureField(h["Signature"])
	if err != nil {
		return nil, fault.SignatureInvalid.Errorf("Signature: %w", err)
	}
	signatures := make([]*Signature, len(inputs))
	for i, input := range inputs {
		member, _ := values.Get(input.Key)
		value, ok := member.Value.Bytes()
		if !ok {
			return nil, fault.SignatureInvalid.Errorf("Signature has no byte sequence labelled %.64q", input.Key)
		}
		signatures[i] = &Signature{Label: input.Key, value: value}
		if err := signatures[i].readInput(input.Item); err != nil {
			return nil, err
		}
	}
	return signatures, nil
}

var (
	unpaddedBytes = regexp.MustCompile(`=:[\w+/-]+:`)
	toStandard    = strings.NewReplacer("-", "+", "_", "/")
)

// parseSignatureField also reads unpadded base64url, which Python's aauth sends.
// Only the alphabet has to be changed, because sfv adds any missing padding.
func parseSignatureField(lines []string) (sfv.Dictionary, error) {
	dict, err := sfv.Parse(lines)
	if err == nil {
		return dict, nil
	}
	text := strings.Join(lines, ", ")
	if len(text) > sfv.MaxSize {
		return nil, err
	}
	return sfv.Parse([]string{unpaddedBytes.ReplaceAllStringFunc(text, toStandard.Replace)})
}

func (s *Signature) readInput(input sfv.Item) (err error) {
	if input.List == nil || len(input.List) > maxComponents {
		return fault.SignatureInvalid.Errorf("signature %.64q does not cover a list of up to %d components", s.Label, maxComponents)
	}
	s.components = make([]component, len(input.List))
	for i, item := range input.List {
		if s.components[i], err = componentOf(item); err != nil {
			return err
		}
	}
	for _, p := range input.Params {
		if !s.readParam(p) {
			return fault.SignatureInvalid.Errorf("%w", &parameterError{p.Key, s.Label})
		}
	}
	s.params = string(input.Append(make([]byte, 0, 512)))
	return nil
}

func (s *Signature) readParam(p sfv.Param) (ok bool) {
	switch p.Key {
	case "created":
		s.Created, ok = timeOf(p.Value)
	case "expires":
		s.Expires, ok = timeOf(p.Value)
	case "nonce":
		s.Nonce, ok = p.Value.Text()
	case "keyid":
		s.KeyID, ok = p.Value.Text()
	case "alg":
		s.Alg, ok = p.Value.Text()
	case "tag":
		s.Tag, ok = p.Value.Text()
	default:
		ok = true // unknown to us, and signed like the rest
	}
	return ok
}

func timeOf(v sfv.Value) (time.Time, bool) {
	seconds, ok := v.Integer()
	return time.Unix(seconds, 0), ok && seconds >= 0
}

// Covers reports whether s lists the component with this lower-case name, and
// signs all of it: one member of a dictionary does not count.
func (s *Signature) Covers(name string) bool {
	return slices.ContainsFunc(s.components, func(c component) bool {
		return c.name == name && (c.params == "" || c.params == ";bs")
	})
}

// Fields returns the lower-case names of the header fields that s signs, in
// whole or in part.
func (s *Signature) Fields() []string {
	names := make([]string, 0, len(s.components))
	for _, c := range s.components {
		if !c.derived() && !slices.Contains(names, c.name) {
			names = append(names, c.name)
		}
	}
	return names
}

// Require refuses s unless it signs each component, by name or inside a larger one. @target-uri
// includes @scheme, @authority and @request-target, and @request-target includes @path and @query.
func (s *Signature) Require(components ...string) error {
	for _, name := range components {
		if !s.signs(name) {
			return fault.InvalidInput.Errorf("%w", &coverageError{name, slices.Clone(components)})
		}
	}
	return nil
}

func (s *Signature) signs(name string) bool {
	switch name {
	case "@path", "@query":
		return s.Covers(name) || s.signs("@request-target")
	case "@scheme", "@authority", "@request-target":
		return s.Covers(name) || s.Covers("@target-uri")
	}
	return s.Covers(name)
}

// CheckTime refuses s unless it was created within leeway of now, either way,
// and has not expired. So it is never accepted after Created plus leeway.
//
// Expires gets no leeway, which would make it meaningless beside that bound.
func (s *Signature) CheckTime(now time.Time, leeway time.Duration) error {
	switch {
	case s.Created.IsZero():
		return fault.SignatureInvalid.Errorf("the signature has no created parameter")
	case s.Created.After(now.Add(leeway)):
		return fault.ClockSkew.Errorf("the signature was created %s ahead of our clock; the limit is %s", between(now, s.Created), leeway)
	case s.Created.Before(now.Add(-leeway)):
		return fault.SignatureExpired.Errorf("the signature was created %s ago; the limit is %s", between(s.Created, now), leeway)
	case !s.Expires.IsZero() && now.After(s.Expires):
		return fault.SignatureExpired.Errorf("the signature expired %s ago", between(s.Expires, now))
	}
	return nil
}

func between(from, to time.Time) time.Duration { return to.Sub(from).Round(time.Second) }
