package audit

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
