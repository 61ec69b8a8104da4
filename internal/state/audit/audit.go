// Package audit is the decision log: one line of JSON for each call and each
// handshake, in a file that rotates within a size limit. The lines are chained
// by their hashes and the last is signed, so [Verify] finds an edit or a gap.
//
// Start with [Log.Record].
package audit

import (
	"context"
	"time"
)

const (
	version = 1
	// maxText bounds each value that an unauthenticated caller can choose.
	maxText = 512
)

// What an entry is about.
const (
	EventCall        = "call"
	EventHandshake   = "handshake"
	EventToken       = "token"       // a token or delegation that we signed, or revoked
	EventRotation    = "rotation"    // a change of root key, ours or a peer's
	EventAttestation = "attestation" // a new verdict on a peer's
	EventStream      = "stream"      // an open call that was ended
	EventWarning     = "warning"     // a call that shows a mistake in the configuration
)

// Events lists all that an entry can be about.
var Events = []string{EventCall, EventHandshake, EventToken, EventRotation, EventAttestation, EventStream, EventAttribution, EventOmitted, EventWarning}

// Who began it.
const (
	In  = "in"
	Out = "out"
)

// An Entry is one decision. It never holds a token, a query or a body.
type Entry struct {
	Version    int       `json:"v"`
	Time       time.Time `json:"time"`
	Event      string    `json:"event"`
	Direction  string    `json:"direction"`
	Decision   string    `json:"decision"`
	Peer       string    `json:"peer,omitzero"`
	Caller     string    `json:"caller,omitzero"`
	Tenant     string    `json:"tenant,omitzero"`
	Issuer     string    `json:"issuer,omitzero"`
	Subject    string    `json:"subject,omitzero"`
	OnBehalfOf string    `json:"on_behalf_of,omitzero"`
	Hop        string    `json:"hop,omitzero"`
	Remote     string    `json:"remote,omitzero"`
	Method     string    `json:"method,omitzero"`
	Path       string    `json:"path,omitzero"`
	Operation  string    `json:"operation,omitzero"`
	Grants     []string  `json:"grants,omitempty"`
	Status     int       `json:"status,omitzero"`
	Code       string    `json:"code,omitzero"`
	Reason     string    `json:"reason,omitzero"`
	TraceID    string    `json:"trace_id,omitzero"`
	// DurationMS follows from Began, for a call.
	DurationMS float64   `json:"duration_ms,omitzero"`
	Began      time.Time `json:"-"`
	// Stranger marks a caller that is not trusted and has not reached the agent. Its refusals
	// are logged at a limited rate. So is an Inquiry, in which a caller asks only about itself.
	Stranger, Inquiry bool `json:"-"`
	*Attribution

	Attestation string `json:"attestation_outcome,omitzero"`
	Revocation  string `json:"revocation_outcome,omitzero"`
}

func (e *Entry) clip() {
	for _, text := range []*string{&e.Peer, &e.Caller, &e.Remote, &e.Method, &e.Path, &e.Operation, &e.Reason} {
		*text = clip(*text)
	}
}

func clip(s string) string {
	if len(s) > maxText {
		return s[:maxText] + "..."
	}
	return s
}

// A Recorder takes entries. [Log] is one.
type Recorder interface {
	Record(Entry, error)
	RecordAttribution(Entry, *Attribution)
	RecordEnd(context.Context, Entry)
}

// EventAttribution is AAuth's event: how a caller without a TCT came by its tier.
const EventAttribution = "attribution_decision"

// An Attribution has the members that AAuth names.
type Attribution struct {
	SignaturePresent   bool   `json:"signature_present"`
	SignatureVerified  bool   `json:"signature_verified"`
	SignatureErrorCode string `json:"signature_error_code,omitzero"`
	ResolvedTier       string `json:"resolved_tier"`
	// The entry has members of its own for these.
	AttestationOutcome, RevocationOutcome, Detail string `json:"-"`
	// Refusal is what ended the call, if anything did.
	Refusal error `json:"-"`
}

// RecordAttribution writes a, if it is not nil, for the call e. It precedes the call's own line.
func (l *Log) RecordAttribution(e Entry, a *Attribution) {
	if a != nil {
		e.Event, e.Attribution, e.Reason, e.Status = EventAttribution, a, clip(a.Detail), 0
		e.Attestation, e.Revocation = a.AttestationOutcome, a.RevocationOutcome
		l.Record(e, a.Refusal)
	}
}
