package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/keys"
)

// Identify is the first part of [Decide], which needs no route. It says who a
// caller is, and fails if one of its credentials has expired or was withdrawn.
func Identify(caller Caller, trust Trust, now time.Time) (Identity, error) {
	return identify(caller, trust, now, nil)
}

// An identifier builds a caller's Identity from its credentials, one at a time.
type identifier struct {
	trust *Trust
	now   time.Time
	// admitted is [Action.Admitted].
	admitted *Identity
	who      Identity
}

// isOpen reports whether the agent already has the call. Such a call may outlast
// a TCT, a signer's JWT and a peer's root key. Those are replaced routinely, and
// the agent should not notice.
func (id *identifier) isOpen() bool { return id.admitted != nil }

// identify returns as much of the identity as it could establish, even with an error.
func identify(caller Caller, trust Trust, now time.Time, admitted *Identity) (_ Identity, err error) {
	id := identifier{trust: &trust, now: now, admitted: admitted, who: Identity{Tier: tier.Anonymous, Client: caller.Client}}
	if caller.Client != "" {
		id.who.Tier = tier.UnverifiedClient
	}
	switch c := caller; {
	case c.Tenant != nil:
		err = id.identifyTenant(c.Tenant)
	case c.TCT != nil && c.TCT.Source != "":
		err = id.identifyDelegate(c.TCT)
	case c.TCT != nil:
		err = id.identifyPeer(c.TCT)
	case c.Signer != nil:
		err = id.identifySigner(c.Signer)
	}
	if err == nil && caller.Token != nil {
		err = id.identifyByToken(caller.Token)
	}
	id.who.Known = id.who.Known || id.who.Trusted
	return id.who, err
}

func (id *identifier) identifyTenant(t *Tenant) error {
	id.who.ID, id.who.Key, id.who.Tenant, id.who.Tier = t.KeyID, t.Key, t.Name, tier.OperatorAttested
	id.who.Known = id.trust.KeyWithdrawn == nil
	return id.trust.KeyWithdrawn
}

// identifyPeer handles the holder of a TCT, whose grants count only within the
// peer's present allow list.
func (id *identifier) identifyPeer(tct *TCT) error {
	id.who.ID, id.who.Key = tct.Holder.String(), tct.Holder.Key()
	switch peer := id.trust.Peer; {
	case peer == nil:
		return fault.PeerUnknown.Errorf("%s is no longer a peer", tct.Holder)
	case tct.Issuer == "" && id.trust.Rotated && !id.isOpen():
		return fault.PeerUnknown.Errorf("%s is no longer a peer's key", tct.Holder)
	case tct.Version != peer.Version:
		return fault.UnknownVersion.Errorf("the TCT is %s, and %s is set to %s here", tct.Version, peer.Name, peer.Version)
	case id.trust.TCTRevoked:
		return fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, peer.Name)
	case !id.now.Before(tct.Expires) && !id.isOpen():
		return fault.TCTExpired.Errorf("the TCT %s of %s expired before the call could be delivered", tct.ID, peer.Name)
	}
	id.nameAsPeer(id.trust.Peer)
	if tct.Issuer != "" {
		id.who.ID, id.who.Issuer, id.who.Subject = tct.Holder.String(), tct.Issuer, tct.Subject
	}
	id.who.Grants = within(tct.Grants, id.trust.Peer)
	return nil
}

// identifyDelegate handles the holder of a TCT that was issued for an AITP
// delegation. It gets part of the delegator's grants, and nothing else of the
// delegator's: not its name, its tier, its tasks or its sessions.
func (id *identifier) identifyDelegate(tct *TCT) error {
	id.who.ID, id.who.Key = tct.Holder.String(), tct.Holder.Key()
	switch {
	case id.trust.Delegator == nil:
		return fault.DelegationSourceTCTRevoked.Errorf("the TCT %s, which %s runs on, can no longer be delegated", tct.Source, tct.Holder)
	case id.trust.TCTRevoked:
		return fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, tct.Holder)
	case !id.now.Before(tct.Expires):
		// Nothing renews a delegation, so an open call must not outlast it.
		return fault.DelegationExpired.Errorf("the delegation to %s has expired", tct.Holder)
	case (id.trust.Rotated || id.trust.DelegatorRotated) && !id.isOpen():
		return fault.PeerUnknown.Errorf("the delegation names a key that a peer has replaced")
	}
	id.who.Tier = tier.Software
	if peer := id.trust.pinned(id.admitted); peer != nil {
		id.nameAsPeer(peer)
	}
	id.who.Grants, id.who.Trusted = within(tct.Grants, id.trust.Delegator), true
	id.who.OnBehalfOf, id.who.Sponsor, id.who.delegator = tct.Delegator.String(), id.trust.Delegator.Name, tct.Delegator.Key()
	return nil
}

// identifySigner handles a caller that a signature alone proves. Its tier
// follows the steps of AAuth's verification.
func (id *identifier) identifySigner(s *Signer) error {
	id.who.ID, id.who.Key = s.ID, s.Key
	switch {
	case id.trust.KeyWithdrawn != nil:
		return id.trust.KeyWithdrawn
	case !s.Expires.IsZero() && !id.now.Before(s.Expires) && !id.isOpen():
		return fault.ExpiredJWT.Errorf("the signer's JWT expired before the call could be delivered")
	}
	id.who.Issuer, id.who.Subject, id.who.Tier, id.who.Known = s.Issuer, s.Subject, tier.Software, id.trust.Listed
	peer := id.trust.Peer
	if peer != nil {
		id.who.Peer, id.who.Sponsor, id.who.Grants, id.who.Trusted = peer.Name, peer.Name, peer.Allow, true
	}
	// A revoked attestation outweighs the operator's entry.
	if (peer != nil || id.trust.Listed) && id.trust.SignerAttestation != AttestationRevoked {
		id.who.Tier = tier.OperatorAttested
	}
	id.applyAttestation(id.trust.SignerAttestation)
	return nil
}

// identifyByToken replaces the caller's own grants with those of its token.
func (id *identifier) identifyByToken(token *Token) error {
	id.who.Grants = nil
	pinned := id.trust.pinned(id.admitted)
	if err := id.trust.checkToken(token, pinned, id.now); err != nil {
		return err
	}
	if pinned != nil && id.who.Issuer == "" {
		id.nameAsPeer(pinned)
	}
	issuer := token.Issuer().String()
	id.who.Grants = tokenGrants(token, id.trust.issuer(token.Issuer()), id.now)
	id.who.OnBehalfOf, id.who.Sponsor, id.who.Trusted, id.who.Token = issuer, issuer, true, token
	return nil
}

// pinned returns the peer whose root key the caller proved, or nil. A key that
// was replaced counts only for a call that began while the key was the peer's.
func (t *Trust) pinned(admitted *Identity) *Peer {
	if t.Rotated && (admitted == nil || admitted.entry == nil) {
		return nil
	}
	return t.Pinned
}

func (id *identifier) nameAsPeer(peer *Peer) {
	id.who.ID, id.who.Peer, id.who.Subject, id.who.Sponsor = peer.AID, peer.Name, peer.Subject, peer.Name
	id.who.Tier, id.who.Trusted, id.who.entry = tier.OperatorAttested, true, peer
	id.applyAttestation(id.trust.PeerAttestation)
}

// applyAttestation raises the tier to hardware. An open call keeps that tier
// while its attestation is being checked again.
func (id *identifier) applyAttestation(a Attestation) {
	if a == Attested || a == AttestationPending && id.isOpen() && id.admitted.Tier == tier.Hardware {
		id.who.Tier = tier.Hardware
	}
}

// within returns the grants of a TCT that a peer's allow list still covers.
func within(grants []string, peer *Peer) []string {
	return slices.DeleteFunc(capability.Intersect(grants, peer.Allow), func(c string) bool { return c == capability.Peer })
}

// An Identity is who a caller is under the trust in force. It goes to the agent and the log.
type Identity struct {
	// ID is the stable identity that signed, and Key is its key. Both are zero for an anonymous caller.
	ID  string
	Key keys.PublicKey
	// Issuer and Subject are set only once verified, or as the operator wrote them.
	Issuer, Subject string
	// Peer is our name for the caller, if it is a peer.
	Peer   string
	Grants []string
	Tier   string
	Client string
	Tenant string
	// OnBehalfOf is the issuer of the call's token, or the delegator of its TCT.
	OnBehalfOf string
	// Token is the call's token, if it is honoured.
	Token *Token
	// Sponsor is the peer or token issuer on whose authority the call is made, or empty.
	Sponsor string
	// Trusted says that the operator's trust reaches the caller, by an entry, a TCT
	// or a token. Known is also set for a tenant and for a listed signer.
	Trusted, Known bool

	// entry is the peer that the caller's root key or TCT belongs to.
	entry *Peer
	// delegator is the key that delegated, if the caller's TCT was issued for a delegation.
	delegator keys.PublicKey
}

// An Owner is the part of an identity that outlasts its tokens and its rotations.
// Sessions and tasks are recorded under it.
type Owner struct {
	// ID is empty for all callers that prove nothing.
	ID string
	// Pool is the quota that the owner's records count against. Anyone can make
	// keys, so only an identity that the operator wrote down has its own.
	Pool string
}

// Owner returns the owner of the caller's sessions and tasks.
func (who *Identity) Owner() (o Owner) {
	if who.delegator != (keys.PublicKey{}) {
		o.Pool = who.delegator.Thumbprint()
	}
	if who.Token != nil {
		// A bearer is known only by the names in its token.
		issuer, last := who.Token.Issuer().String(), who.Token.Last()
		o = Owner{ID: issuer + " " + last.Delegator.String() + " " + last.Delegate.String(), Pool: issuer}
	}
	switch {
	case who.Issuer != "":
		o.ID = who.Issuer + " " + who.Subject
	case who.entry != nil:
		o.ID = who.entry.Pin.Thumbprint()
	case strings.HasPrefix(who.ID, "https:"):
		o.ID = who.ID
	case who.ID != "":
		o.ID = who.Key.Thumbprint()
	}
	if who.Peer != "" {
		o.Pool = o.ID
	}
	return o
}
