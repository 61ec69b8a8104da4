package aip

import (
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
)

const referenceComponent = "x-aip-token-ref"

// Carried is a token, or the URL of one, as a request had it. The zero value is none.
type Carried struct {
	Value string
	// Component is the name under which a signature covers the field.
	Component string
}

// IsReference reports whether Value is a URL.
func (c Carried) IsReference() bool { return c.Component == referenceComponent }

// FromHeader finds a request's token in any of AIP's three fields. A token
// that is there wins over a reference, and two that differ are refused.
func FromHeader(h http.Header) (found Carried, err error) {
	references := h[field.AIPTokenRef]
	take := func(value, component string) {
		if found.Component == "" {
			found = Carried{value, component}
		} else if value != found.Value {
			err = fault.AIPTokenMalformed.Errorf("the call has two tokens that differ")
		}
	}
	for _, value := range h[field.AIPToken] {
		take(value, "x-aip-token")
	}
	for _, line := range h["Authorization"] {
		// Beside a reference, AIP puts a short placeholder here, which is no token.
		if value, ok := cutScheme(line); ok && (references == nil || len(value) >= minTokenSize) {
			take(value, "authorization")
		}
	}
	if found.Component == "" {
		for _, url := range references {
			take(url, referenceComponent)
		}
	}
	if err == nil && found.Component != "" && found.Value == "" {
		err = fault.AIPTokenMissing.Errorf("the token's field is empty")
	}
	return found, err
}

// minTokenSize is the length of a signature in base64url. Every token is longer.
const minTokenSize = 86

func cutScheme(authorization string) (string, bool) {
	scheme, value, _ := strings.Cut(authorization, " ")
	return strings.TrimSpace(value), strings.EqualFold(scheme, "AIP")
}

// Strip removes AIP's fields in every spelling, and keeps any other Authorization.
func Strip(h http.Header) {
	for name := range h {
		if field.HasPrefix(name, "x-aip-") {
			delete(h, name)
		}
	}
	isAIP := func(line string) bool { _, ok := cutScheme(line); return ok }
	if lines := h["Authorization"]; slices.ContainsFunc(lines, isAIP) {
		h["Authorization"] = slices.DeleteFunc(slices.Clone(lines), isAIP)
		if len(h["Authorization"]) == 0 {
			delete(h, "Authorization")
		}
	}
}
