package inbound

import (
	"context"
	"slices"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/keys"
)

// A signerRecord is what the log and the session report say of a caller that only signed.
type signerRecord struct {
	// listedAs is the kind of entry in operator_attested that it matches, or "".
	listedAs    string
	attestation *attest.Result
}

// lookUp gathers what is trusted of a caller's credentials.
func (d *decider) lookUp(ctx context.Context, s *trust.Snapshot, p *proof) (t policy.Trust, signer signerRecord) {
	caller := &p.caller
	if caller.TCT != nil || caller.Token != nil {
		t.Pinned, t.Rotated = pinned(s, caller.Key())
		t.PeerAttestation = d.peerAttestation(ctx, caller.Key())
	}
	switch {
	case caller.Tenant != nil:
		t.KeyWithdrawn = tenantKeyWithdrawn(&s.Config.Tenants, p.origin, caller.Tenant)
	case caller.TCT != nil:
		d.lookUpTCT(s, caller.TCT, &t)
	case caller.Signer != nil:
		signer = d.lookUpSigner(ctx, s, p.signature, &t)
	}
	if token := caller.Token; token != nil {
		t.Issuer, t.Tokens = policyPeer(s.Known(token.Issuer())), d.tokenSettings(s.Config)
		t.TokenWithdrawn = d.tokens.Withdrawn(ctx, s, token.Chain)
		if t.TokenWithdrawn == nil && p.presenterKey != (keys.PublicKey{}) {
			t.TokenWithdrawn = d.tokens.SpeaksFor(ctx, p.presenterKey, token.Presenter)
		}
	}
	return t, signer
}

// lookUpIssuer gathers what [policy.CheckIssuer] needs. presenter is the caller's key, or zero.
func (d *decider) lookUpIssuer(s *trust.Snapshot, issuer identity.AIP, presenter keys.PublicKey) (t policy.Trust) {
	t.Pinned, t.Rotated = pinned(s, presenter)
	t.Issuer, t.Tokens = policyPeer(s.Known(issuer)), d.tokenSettings(s.Config)
	return t
}

func (d *decider) lookUpTCT(s *trust.Snapshot, tct *policy.TCT, t *policy.Trust) {
	t.TCTRevoked = d.self.IsRevoked(tct.ID)
	if tct.Source == "" {
		t.Peer = policyPeer(d.self.Holder(s, tct.ID, tct.Holder))
		return
	}
	t.Delegator = policyPeer(d.self.Delegator(s, tct.Source))
	_, t.DelegatorRotated = pinned(s, tct.Delegator.Key())
}

func (d *decider) lookUpSigner(ctx context.Context, s *trust.Snapshot, sig *signed, t *policy.Trust) (signer signerRecord) {
	key, query := sig.key, sig.query
	query.Trust = s
	signer.listedAs = listedAs(s, key)
	t.Peer, t.Listed, t.KeyWithdrawn = policyPeer(key.Peer(s)), signer.listedAs != "", d.signers.Withdrawn(ctx, query, key)
	if key.Token == nil || key.Token.Attestation == nil {
		return signer
	}
	switch signer.attestation = d.self.Verdict(ctx, key.Token.Attestation, key.Token.Binding); {
	case signer.attestation == nil:
		t.SignerAttestation = policy.AttestationPending
	case signer.attestation.Outcome == attest.Verified:
		t.SignerAttestation = policy.Attested
	case signer.attestation.Outcome == attest.ChainRevoked:
		t.SignerAttestation = policy.AttestationRevoked
	}
	return signer
}

func (d *decider) peerAttestation(ctx context.Context, key keys.PublicKey) policy.Attestation {
	switch earned, decided := d.self.TierOf(ctx, key); {
	case !decided:
		return policy.AttestationPending
	case earned == tier.Hardware:
		return policy.Attested
	}
	return policy.NotAttested
}

// listedAs never looks at a claim that the signer made for itself.
func listedAs(s *trust.Snapshot, key *sigkey.Key) string {
	list := s.Config.Attribution.OperatorAttested
	switch {
	case len(list) == 0:
		return ""
	case key.Issuer != "" && s.Attests(key.Issuer, key.Subject) != "":
		return s.Attests(key.Issuer, key.Subject)
	case slices.Contains(list, key.ID):
		return "issuer"
	case slices.Contains(list, key.Thumbprint):
		return "thumbprint"
	}
	return ""
}

// pinned returns the peer that has or had a root key, and whether it has replaced that key.
func pinned(s *trust.Snapshot, key keys.PublicKey) (_ *policy.Peer, rotated bool) {
	peer := s.Continues(key)
	return policyPeer(peer), peer != nil && s.Pinned(key) == nil
}

// policyPeer returns a peer as package policy takes it. Nil stays nil.
func policyPeer(peer *trust.Peer) *policy.Peer {
	if peer == nil {
		return nil
	}
	e := &peer.Entry
	return &policy.Peer{
		Name: e.Name, AID: e.AID, Subject: e.Subject, Pin: peer.Pin, Allow: e.Allow, Version: peer.Version(),
		MayDelegate: e.MayDelegate, Bearer: e.Bearer, UnsignedHops: e.UnsignedHops,
	}
}
