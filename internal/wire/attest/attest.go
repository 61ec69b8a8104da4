// Package attest verifies that a key lives in hardware, from an envelope in
// one of three formats: tpm2, webauthn-packed and apple-secure-enclave.
//
// Start with [Verifier.Verify]. It does no I/O: the clock and the fetching of revocation data are handed in.
//
// An envelope has no nonce from the verifier, so it can be replayed. It says only where a
// key is kept, and the presenter must prove by other means that it holds that key.
package attest

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"strconv"
	"time"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/keys"
)

const (
	// MaxSize bounds an envelope, in bytes.
	MaxSize = 16 << 10
	// DefaultCacheTime is used if a Policy sets no CacheTime.
	DefaultCacheTime = 10 * time.Minute

	maxCertificates = 5    // in an envelope
	maxPaths        = 3    // from a leaf to a root, whose revocation is checked
	maxURLs         = 2    // of each kind, in a certificate
	maxSources      = 1024 // CRLs and OCSP answers in the cache
	// retryAfter is how long a failed fetch is remembered, and refusalLife how long any other refusal is.
	retryAfter  = 10 * time.Second
	refusalLife = time.Minute
	// maxSkew is how far in the future revocation data may be dated. It does not extend an expiry.
	maxSkew = 5 * time.Minute
)

// A Policy says which roots and devices the operator trusts. The zero value trusts none.
type Policy struct {
	// Roots are separate for each format, so that the maker of one kind of device cannot certify another kind.
	Roots map[Format]*x509.CertPool
	// AAGUIDs are the WebAuthn models to admit, as lower-case UUIDs. Without any, all are.
	AAGUIDs []string
	// CacheTime bounds how long a CRL or an OCSP answer is used.
	CacheTime time.Duration
	// UnsafeFailOpen admits a chain whose revocation data cannot be had. Whoever
	// can block a fetch can then use a revoked certificate.
	UnsafeFailOpen bool
}

// A Fetch gets a URL, or posts an OCSP request to it if there is one. It must
// bound its own time and the answer's size.
type Fetch func(url string, ocspRequest []byte) ([]byte, error)

// A Verifier is safe for concurrent use.
type Verifier struct {
	policy  Policy
	now     func() time.Time
	fetch   Fetch
	sources cache.Group[source, *status]
}

// NewVerifier returns a verifier with an empty cache.
func NewVerifier(policy Policy, now func() time.Time, fetch Fetch) *Verifier {
	if policy.CacheTime == 0 {
		policy.CacheTime = DefaultCacheTime
	}
	return &Verifier{policy: policy, now: now, fetch: fetch, sources: cache.NewGroup[source, *status](maxSources, now)}
}

// A Binding is the key that an envelope must be about, and the claims of the
// token that it came in. A claim that is absent is left zero.
type Binding struct {
	Key             keys.PublicKey
	Issuer, Subject string
	IssuedAt        int64
}

// Challenge returns the envelope's challenge.
func (b Binding) Challenge() string {
	claims := b.Issuer + b.Subject
	if b.IssuedAt != 0 {
		claims += strconv.FormatInt(b.IssuedAt, 10)
	}
	sum := sha256.Sum256([]byte(claims))
	return b64.Encode(sum[:])
}

// Digest returns what a statement signs, which ties the challenge to the key.
func (b Binding) Digest() []byte {
	sum := sha256.Sum256([]byte(b.Challenge() + b.Key.Thumbprint()))
	return sum[:]
}

// Verify checks an envelope. It fetches revocation data only after every other
// check has passed, so each URL that it fetches was chosen by a trusted CA.
func (v *Verifier) Verify(ctx context.Context, envelope []byte, b Binding) Result {
	format, paths, fail := v.check(envelope, b)
	if fail != nil {
		return v.refuse(format, fail)
	}
	return v.firstLive(ctx, format, paths)
}

func (v *Verifier) refuse(format Format, fail *failure) Result {
	return Result{Format: format, Outcome: fail.outcome, Revocation: NotChecked, Detail: fail.detail, Until: v.now().Add(refusalLife)}
}

// firstLive returns the verdict on the first path that is not revoked, or else on the last.
func (v *Verifier) firstLive(ctx context.Context, format Format, paths [][]*x509.Certificate) Result {
	var r Result
	for _, path := range paths[:min(len(paths), maxPaths)] {
		r = v.checkRevocation(ctx, path)
		if r.Outcome == Verified {
			break
		}
	}
	r.Format = format
	return r
}

// check does all that needs no fetch, and returns the paths from the leaf to a root.
func (v *Verifier) check(data []byte, b Binding) (Format, [][]*x509.Certificate, *failure) {
	e, fail := parseEnvelope(data)
	if fail != nil {
		return Unknown, nil, fail
	}
	format, parse := e.Format, parsers[e.Format]
	if parse == nil {
		format = Unknown
	}
	if e.Challenge != b.Challenge() {
		return format, nil, ChallengeMismatch.because("the challenge is for another iss, sub or iat")
	}
	if parse == nil {
		return format, nil, FormatUnsupported.because("the format %.32q is not known", e.Format)
	}
	s, fail := parse(e.Statement, b, &v.policy)
	if fail != nil {
		return format, nil, fail
	}
	if s.key.Thumbprint() != b.Key.Thumbprint() {
		return format, nil, KeyBindingFailed.because("the statement is about another key, %s", s.key.Thumbprint())
	}
	paths, err := validate(format, s.chain, v.policy.Roots[format], v.now())
	if err != nil {
		return format, nil, ChainInvalid.because("%v", err)
	}
	fail = s.checkSignature()
	if fail == nil && s.checkSigned != nil {
		fail = s.checkSigned()
	}
	return format, paths, fail
}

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
