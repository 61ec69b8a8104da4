package aip

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/sfv"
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

const maxDelegateField = 8 << 10

var beginsWithKey = regexp.MustCompile(`^[A-Za-z_-]+ *=`)

// ParseDelegate reads the lines of Parley-Delegate, which are either the hop's
// context alone, or a dictionary:
//
//	context="why", scope="call tool:search", budget=0.25, ttl=300, max_depth=2
func ParseDelegate(lines []string, now time.Time) (grant delegation.Grant, err error) {
	text := strings.Join(lines, ", ")
	switch {
	case len(text) > maxDelegateField:
		err = fmt.Errorf("it is longer than %d bytes", maxDelegateField)
	case beginsWithKey.MatchString(text):
		err = readDictionary(text, &grant, now)
	case strings.Contains(text, "="):
		err = fmt.Errorf("%.64q is neither a dictionary nor plain words", text) // a limit must not pass for prose
	default:
		grant.Context = text
	}
	if err != nil {
		return grant, fault.RequestInvalid.Errorf("Parley-Delegate: %w", err).
			WithRemedy(`Write it as: context="why", scope="call tool:search", budget=0.25, ttl=300`)
	}
	return grant, nil
}

func readDictionary(text string, grant *delegation.Grant, now time.Time) error {
	dict, err := sfv.Parse([]string{text})
	if err != nil {
		return err
	}
	for _, member := range dict {
		value, ok := member.Value.Text()
		if _, isToken := member.Value.Token(); isToken || member.Value.IsNumber() {
			value, ok = string(member.Value), true
		}
		if !ok || member.Params != nil {
			return fmt.Errorf("%.32s needs one value, and a comma after it", member.Key)
		}
		if err := setMember(grant, member.Key, value, now); err != nil {
			return err
		}
	}
	return nil
}

func setMember(grant *delegation.Grant, name, value string, now time.Time) error {
	list := strings.FieldsFunc(value, func(r rune) bool { return r == ' ' || r == ',' })
	number, errNumber := strconv.ParseUint(value, 10, 28)
	budget, errBudget := delegation.ParseUSD(value)
	switch {
	case name == "context":
		grant.Context = value
	case name == "scope" && len(list) > 0:
		grant.Scope = list
	case name == "domains" && len(list) > 0:
		grant.Domains = list
	case name == "budget" && errBudget == nil:
		grant.Budget = &budget
	case name == "ttl" && errNumber == nil && number > 0:
		grant.Expires = now.Add(time.Duration(number) * time.Second)
	case name == "max_depth" && errNumber == nil:
		grant.MaxDepth = new(int(number))
	default:
		return fmt.Errorf("%.32s=%.64q is not understood", name, value)
	}
	return nil
}
