// Package fault holds every code with which parley refuses something. Start with [Code.Errorf].
//
// A code is stable: the same one appears in the reply, the log and the CLI,
// and docs/errors.md lists each. A reason is for the operator and may change.
package fault

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// A Code names one kind of refusal. Codes that a protocol defines keep its
// spelling. A Code is an error, so that errors.Is(err, code) works.
type Code string

type entry struct {
	status int
	remedy string
}

var known = map[Code]entry{}

func define(code Code, status int, remedy string) Code {
	if _, taken := known[code]; taken {
		panic("fault: " + string(code) + " is defined twice")
	}
	known[code] = entry{status, remedy}
	return code
}

// Codes returns every defined code, sorted.
func Codes() []Code { return slices.Sorted(maps.Keys(known)) }

func (c Code) Error() string { return string(c) }

// Known reports whether c is one of ours. A peer may answer with any text.
func (c Code) Known() bool { return known[c].status != 0 }

// Status is the HTTP status that carries c, unless a protocol prescribes another.
func (c Code) Status() int { return cmp.Or(known[c].status, known[PeerRefused].status) }

// Remedy says what to do about c. It holds nothing secret.
func (c Code) Remedy() string { return known[c].remedy }

// Outcome says what became of a call that a receiver answered with c.
func (c Code) Outcome(receiver string) string {
	switch c {
	case ConnectionLost, ReplyUnreadable, CardInvalid, RedirectRefused:
		return receiver + " may have delivered the call to its agent, but has no reply to show"
	}
	return receiver + " refused the call"
}

// Errorf returns an error with this code. The format may use %w.
func (c Code) Errorf(format string, args ...any) *Error {
	return &Error{Code: c, reason: fmt.Errorf(format, args...)}
}

// An Error is a code with the reason for it.
type Error struct {
	Code   Code
	reason error
	remedy string
}

// WithRemedy returns e with advice more exact than its code's.
func (e *Error) WithRemedy(format string, args ...any) *Error {
	return &Error{Code: e.Code, reason: e.reason, remedy: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Reason() }

// ErrorCode lets programs outside this module read the code.
func (e *Error) ErrorCode() string { return string(e.Code) }

// Reason is for the operator. It may quote a peer, so escape it for display,
// and never send it to a stranger.
func (e *Error) Reason() string { return e.reason.Error() }

// Remedy says what to do about e.
func (e *Error) Remedy() string { return cmp.Or(e.remedy, e.Code.Remedy()) }

// Is reports whether target is e's code.
func (e *Error) Is(target error) bool { return target == error(e.Code) }

func (e *Error) Unwrap() error { return e.reason }

// A Limit is a reason that names one of the manual's bounds and quotes nothing,
// so that even a stranger may be told it.
type Limit string

// Limitf returns a Limit.
func Limitf(format string, args ...any) error { return Limit(fmt.Sprintf(format, args...)) }

func (l Limit) Error() string { return string(l) }

// From returns the outermost Error in err, which is not nil. A bare Code
// keeps its code, and an error that has neither is Internal.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if code, ok := errors.AsType[Code](err); ok {
		return code.Errorf("%w", err)
	}
	return Internal.Errorf("%w", err)
}

// CodeOf returns the code of err, or "" for nil.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	return From(err).Code
}
