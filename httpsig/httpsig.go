// Package httpsig signs and verifies HTTP requests as RFC 9421 describes, with
// the key in Signature-Key and the body in Content-Digest (RFC 9530). It does
// no I/O and reads no clock.
//
// To sign, start with [Sign]. To verify, take these steps, cheapest first:
//
//  1. [Select] a signature, or [Parse] them all if keys are known another way.
//  2. [Signature.Require] the components that matter, and [Signature.CheckTime].
//  3. Find the key: [ParseJKTJWT], [JKTJWT.CheckTime] and [JKTJWT.Verify].
//  4. [Signature.Verify], and refuse a digest that it has returned before.
//  5. Pass the body through a [DigestVerifier].
//
// Every refusal has a stable code, which its ErrorCode method returns.
// [ErrorField] turns it into a Signature-Error field for the signer.
package httpsig

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
)

// Limits on how much a sender can make a verifier parse.
const (
	maxSignatures = 8
	maxComponents = 64   // of one signature
	maxPicks      = 8    // components that each parse a dictionary or the query anew
	maxParts      = 1024 // of a query
)

// A Request is what a signature can cover.
//
// A verifier takes Scheme and Authority from its own configuration. Taken from
// the request, they would let in a call that was signed for another server.
type Request struct {
	Method    string
	Scheme    string
	Authority string // host and optional port, in any case
	Target    string // path and query exactly as on the wire
	Header    http.Header
}

// authority returns the host in lower case, without the scheme's default port.
func (r *Request) authority() string {
	host := strings.ToLower(r.Authority)
	switch strings.ToLower(r.Scheme) {
	case "https":
		return strings.TrimSuffix(host, ":443")
	case "http":
		return strings.TrimSuffix(host, ":80")
	}
	return host
}

// target returns Target, with "/" for an empty path.
func (r *Request) target() string {
	if r.Target == "" || r.Target[0] == '?' {
		return "/" + r.Target
	}
	return r.Target
}

// query returns what follows the first "?".
func (r *Request) query() string {
	_, query, _ := strings.Cut(r.Target, "?")
	return query
}

// field returns the lines of the field with this lower-case name.
func (r *Request) field(name string) []string {
	// Header.Values would allocate the canonical name on every call.
	key := append(make([]byte, 0, 64), name...)
	for i, c := range key {
		if 'a' <= c && c <= 'z' && (i == 0 || key[i-1] == '-') {
			key[i] -= 'a' - 'A'
		}
	}
	lines := r.Header[string(key)]
	if lines == nil && name == "host" {
		return []string{r.Authority} // net/http keeps Host out of Header
	}
	return lines
}

// errorTokens gives each code its token in Signature-Error. Codes of our own
// take the nearest one, because clients fail on a token that they do not know.
var errorTokens = map[fault.Code]fault.Code{
	fault.SignatureInvalid:     fault.SignatureInvalid,
	fault.SignatureExpired:     fault.SignatureInvalid,
	fault.DigestMismatch:       fault.SignatureInvalid,
	fault.ClockSkew:            fault.ClockSkew,
	fault.InvalidInput:         fault.InvalidInput,
	fault.InvalidKey:           fault.InvalidKey,
	fault.UnknownKey:           fault.UnknownKey,
	fault.IssuerMissing:        fault.IssuerMissing,
	fault.IssuerMismatch:       fault.IssuerMismatch,
	fault.InvalidJWT:           fault.InvalidJWT,
	fault.ExpiredJWT:           fault.ExpiredJWT,
	fault.UnsupportedScheme:    fault.UnsupportedScheme,
	fault.UnsupportedAlgorithm: fault.UnsupportedAlgorithm,
}

type coverageError struct {
	missing  string
	required []string
}

func (e *coverageError) Error() string {
	return fmt.Sprintf("the signature does not cover %q", e.missing)
}

type parameterError struct{ name, label string }

func (e *parameterError) Error() string {
	return fmt.Sprintf("the %s parameter of signature %.64q has the wrong type", e.name, e.label)
}

// Parameter returns the parameter's name, so that a caller can give some parameters their own error codes.
func (e *parameterError) Parameter() string { return e.name }

// ErrorField returns the value of Signature-Error for err, or "" if err is no
// fault of a signature. After [Signature.Require] it lists what was required.
func ErrorField(err error) string {
	token, ok := errorTokens[fault.CodeOf(err)]
	if !ok {
		return ""
	}
	field := "error=" + string(token)
	if coverage, ok := errors.AsType[*coverageError](err); ok {
		if components, err := parseComponents(coverage.required); err == nil {
			field += ", required_input=" + string(appendComponents(nil, components))
		}
	}
	return field
}
