package prove

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/netip"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// An Explanation is the result of each step in verifying a request's signature.
// It says nothing of a TCT, a token or what the signer may do.
type Explanation struct {
	Origin origin.Origin
	At     time.Time
	Scheme string
	// Signer is set if the signature is its key's.
	Signer *sigkey.Key
	Base   string
	Steps  []Step
}

// A Step has passed if it has neither an error nor a reason for being skipped.
type Step struct {
	Name    string
	Err     error
	Skipped string
}

// Explain checks a signature for our origin at the current time, unless others are given.
// It writes no replay record.
func (x *Signatures) Explain(s *trust.Snapshot, req *Request, public origin.Origin, at time.Time) (*Explanation, error) {
	v := x.verifier()
	v.origin = cmp.Or(public, v.origin)
	seen := x.Seen.Seen
	if !at.IsZero() {
		// The caches and the replay records are valid only for the current time.
		v.now, seen = at, nil
		v.signers = resolverAt(s, x.Network, at)
	}
	var errReceiver error
	if public.IsZero() {
		errReceiver = x.checkReceiver(req.Header)
	}
	return v.explain(s, req, errReceiver, seen)
}

// ExplainOffline is [Signatures.Explain] without a daemon. It fetches nothing.
func ExplainOffline(s *trust.Snapshot, req *Request, public origin.Origin, at time.Time) (*Explanation, error) {
	nowhere := fetch.Network{Lookup: func(context.Context, string) ([]netip.Addr, error) {
		return nil, errors.New("no daemon is running to fetch them")
	}}
	return verifier{public, at, resolverAt(s, nowhere, at), func(string) bool { return true }}.explain(s, req, nil, nil)
}

// resolverAt returns a resolver with empty caches, whose clock stands at a time.
func resolverAt(s *trust.Snapshot, network fetch.Network, at time.Time) *sigkey.Resolver {
	now := func() time.Time { return at }
	return sigkey.NewResolver(network, attestation.NewVerifier(context.Background(), func() *config.Config { return s.Config }, network, now), now)
}

// explain takes the steps of [Signatures.Verify] and [Signatures.ReadBody], and goes on past a failure.
func (v verifier) explain(s *trust.Snapshot, req *Request, errReceiver error, seen func(owner, value string) bool) (*Explanation, error) {
	req.Route, _ = s.Routes.Match(req.Method, req.Target)
	if req.ForTenants() {
		return v.explainTenant(s, req), nil
	}
	if !IsSigned(req.Header) {
		return nil, ErrNoKey
	}
	e := &Explanation{Origin: v.origin, At: v.now}
	hasTCT := req.Header[field.TCT] != nil
	sig, err := selectSignature(req.Header, hasTCT)
	if err != nil {
		e.Steps = []Step{{Name: stepOf(err), Err: err}}
		return e, nil
	}
	base, _ := sig.Base(v.asSigned(req)) // the signature's step reports a failure
	e.Scheme, e.Base = sig.member.Scheme, string(base)

	key := Step{Name: "key", Err: v.findKey(sig, v.query(s, req, sig))}
	signature, once := Step{Name: "signature", Skipped: "there is no key"}, Step{Name: "replay", Skipped: "the signature did not verify"}
	if key.Err == nil {
		signature = Step{Name: "signature", Err: cmp.Or(errReceiver, v.verify(req, sig, v.query(s, req, sig)))}
	}
	if key.Err == nil && signature.Err == nil {
		e.Signer, once = sig.Key, replayStep(sig, seen)
	}
	e.Steps = []Step{
		{Name: "clock", Err: sig.checkTime(v.now, time.Duration(s.Config.ClockSkew))},
		{Name: "coverage", Err: sig.checkCoverage(req, hasTCT)},
		digestStep(req, sig), key, signature, once,
	}
	return e, nil
}

// stepOf names the step that fails when no signature can be selected.
func stepOf(err error) string {
	switch fault.CodeOf(err) {
	case fault.InvalidInput:
		return "coverage"
	case fault.SignatureInvalid:
		return "signature"
	}
	return "key"
}

func digestStep(req *Request, sig *Signature) Step {
	if !sig.Covers("content-digest") {
		return Step{Name: "digest", Skipped: "the signature covers no body"}
	}
	digest, err := httpsig.NewDigestVerifier(req.Header)
	if err == nil {
		_, err = io.Copy(digest, req.Body)
	}
	if err == nil {
		err = digest.Verify()
	}
	return Step{Name: "digest", Err: err}
}

func replayStep(sig *Signature, seen func(owner, value string) bool) Step {
	switch {
	case seen == nil:
		return Step{Name: "replay", Skipped: "only a running daemon knows, and only of the present"}
	case seen(sig.record.Owner, sig.record.Value):
		return Step{Name: "replay", Err: fault.ReplayDetected.Errorf("this signature has been accepted before")}
	}
	return Step{Name: "replay"}
}
