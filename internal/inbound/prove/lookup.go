package prove

import (
	"context"
	"slices"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/keys"
)

// A Lookup finds out what is trusted of a caller's credentials at this moment. It
// decides nothing. It needs all of its fields, and is safe for concurrent use.
type Lookup struct {
	// Self is our AIP identity.
	Self    identity.AIP
	TCTs    *tct.Records
	Signers *sigkey.Resolver
	Tokens  *aip.Verifier
	// TokenWithdrawn reports which hop of a chain is revoked, or which of its keys was removed.
	TokenWithdrawn     func(context.Context, *trust.Snapshot, *delegation.Chain) error
	PeerAttestations   *attestation.Peers
	SignerAttestations *attestation.Verifier
}

// A SignerRecord is what the log and the session report say of a caller that only signed.
type SignerRecord struct {
	// ListedAs is the kind of entry in operator_attested that the signer matches, or "".
	ListedAs    string
	Attestation *attest.Result
}

// Trusted returns the trust in a Proof's credentials. It waits for key sets, revocations and attestations until ctx ends.
func (l *Lookup) Trusted(ctx context.Context, s *trust.Snapshot, p *Proof) (t policy.Trust, signer SignerRecord) {
	caller := &p.Caller
	if caller.TCT != nil || caller.Token != nil {
		t.Pinned, t.Rotated = pinned(s, caller.Key())
		t.PeerAttestation = l.peerAttestation(ctx, caller.Key())
	}
	switch {
	case caller.Tenant != nil:
		t.KeyWithdrawn = tenantKeyWithdrawn(&s.Config.Tenants, p.Origin, caller.Tenant)
	case caller.TCT != nil:
		l.trustInTCT(s, caller.TCT, &t)
	case caller.Signer != nil:
		signer = l.trustInSigner(ctx, s, p.Signature, &t)
	}
	if token := caller.Token; token != nil {
		t.Issuer, t.Tokens = policyPeer(s.ByAIP(token.Issuer())), l.tokenSettings(s.Config)
		t.TokenWithdrawn = l.TokenWithdrawn(ctx, s, token.Chain)
		if t.TokenWithdrawn == nil && p.presenterKey != (keys.PublicKey{}) {
			t.TokenWithdrawn = l.Tokens.CheckKey(ctx, p.presenterKey, token.Presenter)
		}
	}
	return t, signer
}

// issuer gathers what [policy.CheckIssuer] needs. presenter is the caller's key, or zero.
func (l *Lookup) issuer(s *trust.Snapshot, issuer identity.AIP, presenter keys.PublicKey) (t policy.Trust) {
	t.Pinned, t.Rotated = pinned(s, presenter)
	t.Issuer, t.Tokens = policyPeer(s.ByAIP(issuer)), l.tokenSettings(s.Config)
	return t
}

func (l *Lookup) trustInTCT(s *trust.Snapshot, tct *policy.TCT, t *policy.Trust) {
	t.TCTRevoked = l.TCTs.IsRevoked(tct.ID)
	if tct.Source == "" {
		t.Peer = policyPeer(l.TCTs.Holder(s, tct.ID, tct.Holder))
		return
	}
	t.Delegator = policyPeer(l.TCTs.Delegator(s, tct.Source))
	_, t.DelegatorRotated = pinned(s, tct.Delegator.Key())
}

func (l *Lookup) trustInSigner(ctx context.Context, s *trust.Snapshot, sig *Signature, t *policy.Trust) (signer SignerRecord) {
	key, query := sig.Key, sig.query
	query.Trust = s
	signer.ListedAs = listedAs(s, key)
	t.Peer, t.Listed, t.KeyWithdrawn = policyPeer(key.Peer(s)), signer.ListedAs != "", l.Signers.Withdrawn(ctx, query, key)
	if key.Token == nil || key.Token.Attestation == nil {
		return signer
	}
	result, err := l.SignerAttestations.Envelope(ctx, key.Token.Attestation, key.Token.Binding)
	switch {
	case err != nil:
		t.SignerAttestation = policy.AttestationPending
		return signer
	case result.Outcome == attest.Verified:
		t.SignerAttestation = policy.Attested
	case result.Outcome == attest.ChainRevoked:
		t.SignerAttestation = policy.AttestationRevoked
	}
	signer.Attestation = &result
	return signer
}

func (l *Lookup) peerAttestation(ctx context.Context, key keys.PublicKey) policy.Attestation {
	switch l.PeerAttestations.Tier(ctx, key) {
	case "":
		return policy.AttestationPending
	case tier.Hardware:
		return policy.Attested
	}
	return policy.NotAttested
}

func (l *Lookup) tokenSettings(cfg *config.Config) policy.TokenSettings {
	return policy.TokenSettings{
		Self: l.Self, AdvancedPolicy: cfg.AdvancedPolicy, MinimumProfile: cfg.MinimumPolicyProfile, ClockSkew: time.Duration(cfg.ClockSkew),
	}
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
	peer := s.PinnedOrFormer(key)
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
