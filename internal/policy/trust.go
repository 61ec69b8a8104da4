package policy

import (
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
)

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
