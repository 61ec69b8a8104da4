package policy

import (
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// Identify is the first part of [Decide], which needs no route. It says who a
// caller is, and fails if one of its credentials has expired or was withdrawn.
func Identify(caller Caller, trust Trust, now time.Time) (Identity, error) {
	q := question{caller: caller, trust: trust, now: now}
	err := q.identify()
	return q.who, err
}

// isOpen reports whether the agent already has the call. Such a call may outlast
// a TCT, a signer's JWT and a peer's root key. Those are replaced routinely, and
// the agent should not notice.
func (q *question) isOpen() bool { return q.action.Admitted != nil }

func (q *question) identify() (err error) {
	q.who = Identity{Tier: tier.Anonymous, Client: q.caller.Client}
	if q.caller.Client != "" {
		q.who.Tier = tier.UnverifiedClient
	}
	switch c := q.caller; {
	case c.Tenant != nil:
		err = q.identifyTenant(c.Tenant)
	case c.TCT != nil && c.TCT.Source != "":
		err = q.identifyDelegate(c.TCT)
	case c.TCT != nil:
		err = q.identifyPeer(c.TCT)
	case c.Signer != nil:
		err = q.identifySigner(c.Signer)
	}
	if err == nil && q.caller.Token != nil {
		err = q.identifyByToken(q.caller.Token)
	}
	q.who.Known = q.who.Known || q.who.Trusted
	return err
}

func (q *question) identifyTenant(t *Tenant) error {
	q.who.ID, q.who.Key, q.who.Tenant, q.who.Tier = t.KeyID, t.Key, t.Name, tier.OperatorAttested
	q.who.Known = q.trust.KeyWithdrawn == nil
	return q.trust.KeyWithdrawn
}

// identifyPeer handles the holder of a TCT, whose grants count only within the
// peer's present allow list.
func (q *question) identifyPeer(tct *TCT) error {
	q.who.ID, q.who.Key = tct.Holder.String(), tct.Holder.Key()
	switch peer := q.trust.Peer; {
	case peer == nil:
		return fault.PeerUnknown.Errorf("%s is no longer a peer", tct.Holder)
	case tct.Issuer == "" && q.trust.Rotated && !q.isOpen():
		return fault.PeerUnknown.Errorf("%s is no longer a peer's key", tct.Holder)
	case tct.Version != peer.Version:
		return fault.UnknownVersion.Errorf("the TCT is %s, and %s is set to %s here", tct.Version, peer.Name, peer.Version)
	case q.trust.TCTRevoked:
		return fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, peer.Name)
	case !q.now.Before(tct.Expires) && !q.isOpen():
		return fault.TCTExpired.Errorf("the TCT %s of %s expired before the call could be delivered", tct.ID, peer.Name)
	}
	q.nameAsPeer(q.trust.Peer)
	if tct.Issuer != "" {
		q.who.ID, q.who.Issuer, q.who.Subject = tct.Holder.String(), tct.Issuer, tct.Subject
	}
	q.who.Grants = within(tct.Grants, q.trust.Peer)
	return nil
}

// identifyDelegate handles the holder of a TCT that was issued for an AITP
// delegation. It gets part of the delegator's grants, and nothing else of the
// delegator's: not its name, its tier, its tasks or its sessions.
func (q *question) identifyDelegate(tct *TCT) error {
	q.who.ID, q.who.Key = tct.Holder.String(), tct.Holder.Key()
	switch {
	case q.trust.Delegator == nil:
		return fault.DelegationSourceTCTRevoked.Errorf("the TCT %s, which %s runs on, can no longer be delegated", tct.Source, tct.Holder)
	case q.trust.TCTRevoked:
		return fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, tct.Holder)
	case !q.now.Before(tct.Expires):
		// Nothing renews a delegation, so an open call must not outlast it.
		return fault.DelegationExpired.Errorf("the delegation to %s has expired", tct.Holder)
	case (q.trust.Rotated || q.trust.DelegatorRotated) && !q.isOpen():
		return fault.PeerUnknown.Errorf("the delegation names a key that a peer has replaced")
	}
	q.who.Tier = tier.Software
	if peer := q.pinned(); peer != nil {
		q.nameAsPeer(peer)
	}
	q.who.Grants, q.who.Trusted = within(tct.Grants, q.trust.Delegator), true
	q.who.OnBehalfOf, q.who.Sponsor, q.who.delegator = tct.Delegator.String(), q.trust.Delegator.Name, tct.Delegator.Key()
	return nil
}

// identifySigner handles a caller that a signature alone proves. Its tier
// follows the steps of AAuth's verification.
func (q *question) identifySigner(s *Signer) error {
	q.who.ID, q.who.Key = s.ID, s.Key
	switch {
	case q.trust.KeyWithdrawn != nil:
		return q.trust.KeyWithdrawn
	case !s.Expires.IsZero() && !q.now.Before(s.Expires) && !q.isOpen():
		return fault.ExpiredJWT.Errorf("the signer's JWT expired before the call could be delivered")
	}
	q.who.Issuer, q.who.Subject, q.who.Tier, q.who.Known = s.Issuer, s.Subject, tier.Software, q.trust.Listed
	peer := q.trust.Peer
	if peer != nil {
		q.who.Peer, q.who.Sponsor, q.who.Grants, q.who.Trusted = peer.Name, peer.Name, peer.Allow, true
	}
	// A revoked attestation outweighs the operator's entry.
	if (peer != nil || q.trust.Listed) && q.trust.SignerAttestation != AttestationRevoked {
		q.who.Tier = tier.OperatorAttested
	}
	q.applyAttestation(q.trust.SignerAttestation)
	return nil
}

// identifyByToken replaces the caller's own grants with those of its token.
func (q *question) identifyByToken(token *Token) error {
	q.who.Grants = nil
	pinned := q.pinned()
	if err := q.trust.checkToken(token, pinned, q.now); err != nil {
		return err
	}
	if pinned != nil && q.who.Issuer == "" {
		q.nameAsPeer(pinned)
	}
	issuer := token.Issuer().String()
	q.who.Grants = tokenGrants(token, q.trust.issuer(token.Issuer()), q.now)
	q.who.OnBehalfOf, q.who.Sponsor, q.who.Trusted, q.who.Token = issuer, issuer, true, token
	return nil
}

// pinned returns the peer whose root key the caller proved, or nil. A key that
// was replaced counts only for a call that began while the key was the peer's.
func (q *question) pinned() *Peer {
	if q.trust.Rotated && (!q.isOpen() || q.action.Admitted.entry == nil) {
		return nil
	}
	return q.trust.Pinned
}

func (q *question) nameAsPeer(peer *Peer) {
	q.who.ID, q.who.Peer, q.who.Subject, q.who.Sponsor = peer.AID, peer.Name, peer.Subject, peer.Name
	q.who.Tier, q.who.Trusted, q.who.entry = tier.OperatorAttested, true, peer
	q.applyAttestation(q.trust.PeerAttestation)
}

// applyAttestation raises the tier to hardware. An open call keeps that tier
// while its attestation is being checked again.
func (q *question) applyAttestation(a Attestation) {
	if a == Attested || a == AttestationPending && q.isOpen() && q.action.Admitted.Tier == tier.Hardware {
		q.who.Tier = tier.Hardware
	}
}

// within returns the grants of a TCT that a peer's allow list still covers.
func within(grants []string, peer *Peer) []string {
	return slices.DeleteFunc(capability.Intersect(grants, peer.Allow), func(c string) bool { return c == capability.Peer })
}
