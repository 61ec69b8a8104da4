package httpsig

import (
	"slices"
	"sync"

	"github.com/parley-agents/parley/internal/base/fault"
)

// maxBaseSize bounds a signature base, in bytes.
const maxBaseSize = 256 << 10

// A queryForm is what stands before the query in the value of @query.
type queryForm string

const (
	standardQuery queryForm = "?"
	bareQuery     queryForm = "" // as @hellocoop/httpsig signs it
)

// A scratch is a pooled buffer, large enough for the signature base of a usual
// request with its tokens. A longer base is allocated.
type scratch [8 << 10]byte

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// Base returns the bytes that s signs if it was made for r.
//
// Of the component parameters, key, bs and the name of @query-param are
// understood. The others (sf, req and tr) are refused.
func (s *Signature) Base(r *Request) ([]byte, error) {
	return s.appendBase(nil, r, standardQuery)
}

func (s *Signature) appendBase(b []byte, r *Request, form queryForm) (_ []byte, err error) {
	if err := s.checkComponents(); err != nil {
		return nil, err
	}
	for _, c := range s.components {
		b = append(c.appendID(b), ": "...)
		start := len(b)
		if s.ofResponse && c.derived() {
			if c.params != ";req" {
				return nil, fault.InvalidInput.Errorf("in a response, component %.64q needs the parameter req and no other", c.name)
			}
			c.params = ""
		}
		if b, err = c.appendValue(b, r, form); err != nil {
			return nil, err
		}
		// A line break in a value would forge further lines of the base.
		if !isText(b[start:]) {
			return nil, fault.SignatureInvalid.Errorf("component %.64q holds a control character or is not ASCII", c.name)
		}
		if len(b) > maxBaseSize {
			return nil, fault.SignatureInvalid.Errorf("the signature covers more than %d bytes", maxBaseSize)
		}
		b = append(b, '\n')
	}
	b = append(b, `"@signature-params": `...)
	return append(b, s.params...), nil
}

func (s *Signature) checkComponents() error {
	picks := 0
	for i, c := range s.components {
		if slices.Contains(s.components[:i], c) {
			return fault.InvalidInput.Errorf("component %.64q is covered twice", c.name)
		}
		if c.member != "" {
			picks++
		}
	}
	if picks > maxPicks {
		return fault.InvalidInput.Errorf("more than %d components pick a member of a field or of the query", maxPicks)
	}
	return nil
}

func isText(b []byte) bool {
	for _, c := range b {
		if c-' ' > '~'-' ' && c != '\t' {
			return false
		}
	}
	return true
}
