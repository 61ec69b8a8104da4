// Package policy makes the one decision on an incoming call.
//
// Start with [Decide]. It is a pure function: it gets plain values, changes none
// of them, and imports nothing that does I/O. Package inbound verifies a call's
// credentials, looks up what the daemon trusts, and acts on the answer.
// docs/extend.md lists the steps to add a rule or a kind of credential.
package policy

import (
	"errors"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
)

// A Route is the operator's rule for a path, with the daemon's global settings merged in.
type Route struct {
	Path string
	// Unknown says why no route covers the call. If it is set, the rest is zero.
	Unknown error
	// Open admits anyone and ForTenants admits tenants. Any other route needs a grant.
	Open, ForTenants bool
	// MCP says that each message names the capabilities that it needs.
	MCP bool
	// Capability is what every call needs. It may be empty.
	Capability string
	// MinTier is the lowest tier that may call, and WriteTier the lowest that may write.
	MinTier, WriteTier string
	// WarnOfAnonymousWrites asks for [Decision.Warning].
	WarnOfAnonymousWrites bool
	// StrictSignatures refuses a signature that fails, even if the route is open.
	StrictSignatures bool
	RequireToken     bool
	// Cost and Domain are checked against a token's budget and domains.
	Cost   delegation.USD
	Domain string
	// ClientRoots lets an MCP client choose the folders that the server works in.
	ClientRoots bool
}

// An Action is what a call asks for. Before the body is read, it has only Writes.
type Action struct {
	// Writes says that the call may change something.
	Writes bool
	// Needs are the capabilities that the message needs, beyond the route's.
	Needs []string
	// Owned are the sessions, tasks and contexts that the message names.
	Owned []Owned
	// SetsRoots marks an MCP message that tells the server which folders to work in.
	SetsRoots bool
	// Continues marks an MCP message that may belong to any earlier request of its
	// session: an answer to the server, or the GET that opens or resumes a stream.
	Continues bool
	// HandsOver marks an A2A message that gives the call's token to the agent.
	HandsOver bool
	// Admitted is set when a call that is already open is checked again. It is
	// what the agent was told about the caller.
	Admitted *Identity
}

// A Kind says what an id that belongs to a caller names.
type Kind string

// The kinds. The names are part of the keys of stored records.
const (
	Session Kind = "session"
	MCPTask Kind = "mcp-task"
	Task    Kind = "task"
	Context Kind = "context"
)

// Owned is an id that a message names, with its owner on record.
type Owned struct {
	Kind Kind
	ID   string
	// Recorded says that the id has an owner, and Owner is that [Owner.ID].
	Recorded bool
	Owner    string
	// Grants are those that the caller had when a session began. Roots says that
	// it was then allowed to choose the server's folders.
	Grants []string
	Roots  bool
}

// A Decision is the answer to a call.
type Decision struct {
	// Refusal is nil if the call is allowed. It has a code of package fault.
	Refusal error
	// Identity is who calls. With a refusal, it has as much as could be established.
	Identity Identity
	// Warning is advice for the caller of an allowed call.
	Warning string
}

// Decide says whether a caller may take an action on a route at this moment.
//
// It may be called before the body is read, with an Action that has only Writes.
// Unless the body adds to the Caller, what it refuses then it also refuses later.
func Decide(caller Caller, action Action, route Route, trust Trust, now time.Time) Decision {
	q, err := evaluate(caller, action, route, trust, now)
	if errors.Is(err, fault.AttributionRequired) && caller.Failure != nil {
		err = caller.Failure // a good signature would have raised the tier
	}
	if err != nil {
		return Decision{Refusal: err, Identity: q.who}
	}
	return Decision{Identity: q.who, Warning: q.warning()}
}

// Allowed returns a function that reports whether [Decide] would allow the
// action if it needed one more capability. It serves to filter long lists.
func Allowed(caller Caller, action Action, route Route, trust Trust, now time.Time) func(capability string) bool {
	q, err := evaluate(caller, action, route, trust, now)
	return func(capability string) bool { return err == nil && q.checkCapability(capability) == nil }
}

// evaluate identifies the caller, applies every rule, and returns the first refusal.
func evaluate(caller Caller, action Action, route Route, trust Trust, now time.Time) (*question, error) {
	who, err := identify(caller, trust, now, action.Admitted)
	q := &question{caller: caller, action: action, route: route, trust: trust, now: now, who: who}
	for _, rule := range rules {
		if err == nil {
			err = rule(q)
		}
	}
	return q, err
}
