package prove

import (
	"net/http"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/field"
)

// maxTCTs is how many verified TCTs are cached, so that each is verified only once.
const maxTCTs = 16384

// proveTCT verifies that the holder of a TCT made the request, by its signature
// or by its answer to a challenge.
func (p *Prover) proveTCT(s *trust.Snapshot, req *Request, tct *handshake.TCT) (proof Proof, err error) {
	proof.Caller.TCT = p.describeTCT(tct)
	// A TCT that is no longer honoured must cost no signature check, and get no challenge signed.
	trusted, _ := p.Lookup.Trusted(cache.NoWaiting, s, &proof)
	claimed, err := policy.Identify(proof.Caller, trusted, p.Now())
	if err != nil {
		return proof, err
	}
	sponsor := s.ByName(claimed.Sponsor)
	if !IsSigned(req.Header) {
		return proof, p.Challenges.Verify(sponsor, tct, req)
	}
	if proof.Signature, err = p.Signatures.verify(s, req, tct); err != nil {
		return proof, err
	}
	// The peer's grants have grown. This refusal makes its parley shake hands again, and so get them.
	if proof.Signature.fromParley && proof.Caller.TCT.Source == "" && !capability.CoversAll(tct.Grants, s.Grantable(sponsor)) {
		return proof, fault.GrantsOutdated.Errorf("%s is allowed more than when it shook hands", sponsor.Entry.Name)
	}
	return proof, nil
}

// describeTCT joins a TCT with what we recorded when we issued it.
func (p *Prover) describeTCT(tct *handshake.TCT) *policy.TCT {
	record, _ := p.Lookup.TCTs.Get(tct.ID)
	t := &policy.TCT{ID: tct.ID, Holder: tct.Subject, Grants: tct.Grants, Expires: tct.ExpiresAt, Version: tct.Version(), Source: record.Source}
	if record.OIDC != nil {
		t.Issuer, t.Subject = record.OIDC.Issuer, record.OIDC.Subject
	}
	if record.Source != "" {
		source, _ := p.Lookup.TCTs.Get(record.Source)
		t.Delegator = source.Subject
	}
	return t
}

// presentedTCT returns the request's TCT, which is ours and current, or nil if
// it has none.
func (p *Prover) presentedTCT(h http.Header) (tct *handshake.TCT, err error) {
	tokens := h[field.TCT]
	if len(tokens) > 1 {
		return nil, fault.RequestInvalid.Errorf("the call has more than one TCT")
	} else if len(tokens) == 0 {
		return tct, nil
	}
	now := p.Now()
	if known, ok := p.tcts.Get(cache.DigestOf(tokens[0])); ok && now.Before(known.ExpiresAt) {
		return withToken(*known, tokens[0]), nil
	}
	if tct, err = handshake.VerifyTCT(tokens[0], p.Keys.Load().AID, now); err != nil {
		return nil, err
	}
	// The key is the canonical text. A JSON token can be spelt in endless ways, which would fill the cache.
	p.tcts.Put(cache.DigestOf(tct.Token), withToken(*tct, ""))
	return tct, nil
}

func withToken(tct handshake.TCT, token string) *handshake.TCT {
	tct.Token = token
	return &tct
}

// CatchUp returns the trust to prove a request under. With replicas, that is at most a second
// old. It is newer still if the request has a TCT that another replica has just issued.
func (p *Prover) CatchUp(s *trust.Snapshot, req *Request) (*trust.Snapshot, error) {
	if !p.Shared {
		return s, nil
	}
	catchUp := p.Replicas.EnsureRecent
	if tct, err := p.presentedTCT(req.Header); err == nil && tct != nil {
		// A running sync stores a TCT just before its new peer, so also sync if only the peer is missing.
		if record, known := p.Lookup.TCTs.Get(tct.ID); !known || record.Source == "" && p.Lookup.TCTs.Holder(s, tct.ID, tct.Subject) == nil {
			catchUp = p.Replicas.Sync
		}
	}
	err := catchUp()
	return p.Trust.Load(), err
}

// Sweep frees the TCTs that have expired.
func (p *Prover) Sweep() {
	now := p.Now()
	p.tcts.Drop(func(_ cache.Digest, tct *handshake.TCT) bool { return now.After(tct.ExpiresAt) })
}
