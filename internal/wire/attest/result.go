package attest

import (
	"fmt"
	"time"
)

// A Format is a kind of statement.
type Format string

// The formats. Unknown stands for any other, and for an envelope that cannot be read.
const (
	TPM2               Format = "tpm2"
	WebAuthnPacked     Format = "webauthn-packed"
	AppleSecureEnclave Format = "apple-secure-enclave"
	Unknown            Format = "unknown"
)

// An Outcome is an attestation_outcome, as the specification spells it.
type Outcome string

// The outcomes. Only Verified gives a caller the tier "hardware".
const (
	Verified          Outcome = "verified"
	NotPresent        Outcome = "not_present"
	Malformed         Outcome = "malformed"
	FormatUnsupported Outcome = "format_unsupported"
	ChallengeMismatch Outcome = "challenge_mismatch"
	KeyBindingFailed  Outcome = "key_binding_failed"
	ChainInvalid      Outcome = "chain_invalid"
	SignatureInvalid  Outcome = "signature_invalid"
	AAGUIDNotTrusted  Outcome = "aaguid_not_trusted"
	PubAreaMismatch   Outcome = "pubarea_mismatch"
	ChainRevoked      Outcome = "revoked"
	// RevocationUnavailable is ours: the specification has no word for failing closed.
	RevocationUnavailable Outcome = "revocation_unavailable"
)

// Reason returns o as Neotoma's attestation.reason spells it, which is empty for Verified.
func (o Outcome) Reason() string {
	switch o {
	case Verified:
		return ""
	case FormatUnsupported:
		return "unsupported_format"
	}
	return string(o)
}

// A Revocation is a revocation_outcome, as the specification spells it.
type Revocation string

// What is known of a chain's revocation.
const (
	// NotChecked means that an earlier check failed, or that a certificate names no CRL or responder.
	NotChecked Revocation = "not_checked"
	Live       Revocation = "live"
	Revoked    Revocation = "revoked"
	// ErrorSkipped means that a certificate's sources gave no usable answer.
	ErrorSkipped Revocation = "error_skipped"
)

// Status returns r as Neotoma's revocation.status spells it, which is empty for NotChecked.
func (r Revocation) Status() string {
	return map[Revocation]string{Live: "good", Revoked: "revoked", ErrorSkipped: "unknown"}[r]
}

// A Result is the verdict on an envelope.
type Result struct {
	Format     Format
	Outcome    Outcome
	Revocation Revocation
	// Source is "ocsp" or "crl", if one of them answered for the leaf or revoked a certificate.
	Source string
	// Detail is for the operator. It may quote a certificate, so escape it for display.
	Detail string
	// Until is when the envelope must be verified again, whatever the outcome.
	Until time.Time
}

type failure struct {
	outcome Outcome
	detail  string
}

func (o Outcome) because(format string, args ...any) *failure {
	return &failure{o, fmt.Sprintf(format, args...)}
}
