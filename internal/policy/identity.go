package policy

import (
	"strings"

	"github.com/parley-agents/parley/keys"
)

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
