package httpsig

import (
	"errors"
	"fmt"

	"github.com/parley-agents/parley/internal/base/fault"
)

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
