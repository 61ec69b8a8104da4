package policy

import (
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
)

// A Caller is the credentials that a call has proved. They are facts about the
// call, and do not change when trust does. The zero value is an anonymous caller.
//
// At most one of Signer, TCT and Tenant is set. A Token may come with either of
// the first two, or alone.
type Caller struct {
	Signer *Signer
	TCT    *TCT
	Tenant *Tenant
	Token  *Token
	// Failure says why the call's signature did not verify. Such a call has no credential.
	Failure error
	// Client is the name that the caller gives itself, which proves nothing.
	Client string
}

// Key returns the identity key that the caller proved, or the zero key.
func (c Caller) Key() keys.PublicKey {
	switch {
	case c.TCT != nil:
		return c.TCT.Holder.Key()
	case c.Signer != nil:
		return c.Signer.Key
	case c.Tenant != nil:
		return c.Tenant.Key
	}
	return keys.PublicKey{}
}

// A Signer is the key behind an HTTP signature on a call that has no TCT.
type Signer struct {
	// ID is a thumbprint URN, or the URL at which the key is published.
	ID  string
	Key keys.PublicKey
	// Issuer and Subject are set only if an issuer or a CA vouches for them.
	Issuer, Subject string
	// Expires is the end of the JWT that names the key. It is zero if there is none.
	Expires time.Time
}

// A TCT is a session token from an AITP handshake. We issued it, and its holder made the call.
type TCT struct {
	ID      string
	Holder  identity.AID
	Grants  []string
	Expires time.Time
	Version string
	// Issuer and Subject are the OIDC identity that the holder proved in the handshake, if any.
	Issuer, Subject string
	// Source is set if the TCT was issued for an AITP delegation. It is the ID of
	// the delegator's own TCT, which Delegator holds.
	Source    string
	Delegator identity.AID
}

// A Tenant is the key of a tenant that signed a call.
type Tenant struct {
	Name, KeyID string
	Key         keys.PublicKey
}

// A Token is an AIP token whose signatures have been verified.
type Token struct {
	*delegation.Chain
	// Presenter is the identity that the token is for, if it signed the call.
	// Otherwise it is zero, and Unproved says why.
	Presenter identity.AIP
	Unproved  error
}

// Trust is the part of the daemon's trust that concerns one [Caller], at one
// moment. It has the results of look-ups and no verdict. The zero value trusts nobody.
type Trust struct {
	// Peer is the entry that the caller's TCT was issued to, or that names its Signer.
	Peer *Peer
	// Pinned is the entry whose root key is the caller's key. Rotated says that
	// the peer has since replaced that key.
	Pinned  *Peer
	Rotated bool
	// Listed says that the Signer is under attribution.operator_attested.
	Listed bool
	// KeyWithdrawn says why the Signer's key is no longer published, or the Tenant's no longer active.
	KeyWithdrawn error
	// SignerAttestation is about the Signer's agent token, and PeerAttestation
	// about the latest handshake under the caller's key.
	SignerAttestation, PeerAttestation Attestation

	TCTRevoked bool
	// Delegator is the peer whose delegation the TCT was issued for, while it may
	// still delegate. DelegatorRotated says that it has replaced the key that signed.
	Delegator        *Peer
	DelegatorRotated bool

	// Issuer is the entry of the Token's issuer. It is not needed for a token of our own.
	Issuer *Peer
	// TokenWithdrawn says which hop of the Token is revoked, or which of its keys was removed.
	TokenWithdrawn error
	Tokens         TokenSettings
}

// A Peer is an entry that the operator wrote.
type Peer struct {
	Name, AID, Subject string
	// Pin is the key that the operator wrote. It stays the same when the peer rotates.
	Pin keys.PublicKey
	// Allow is the most that the peer, its tokens and its delegates may do.
	Allow []string
	// Version is the revision of AITP that it speaks.
	Version                           string
	MayDelegate, Bearer, UnsignedHops bool
}

// TokenSettings apply to every AIP token.
type TokenSettings struct {
	// Self is our own identity, whose tokens we always honour.
	Self           identity.AIP
	AdvancedPolicy bool
	// MinimumProfile is the name of a policy profile, or empty.
	MinimumProfile string
	ClockSkew      time.Duration
}

// An Attestation says whether a key is known to be in hardware.
type Attestation int

// The states of an attestation.
const (
	NotAttested Attestation = iota
	// AttestationPending means that a check is under way.
	AttestationPending
	Attested
	// AttestationRevoked means that the CA has revoked the device's certificate.
	AttestationRevoked
)
