package inbound

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/owners"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// How well a caller is known.
const (
	TierAnonymous        = "anonymous"
	TierUnverifiedClient = "unverified_client"
	TierSoftware         = "software"
	TierOperatorAttested = "operator_attested"
)

// A Caller is all that a request's evidence proved.
type Caller struct {
	// ID is the stable identity that signed, and Key is its key.
	ID  string
	Key keys.PublicKey
	// Peer is our name for it, if it is a peer.
	Peer   string
	Grants []string
	Tier   string
	// Client is what the caller says that it is, and proves nothing.
	Client string

	// pin is the key that the operator wrote for the peer, which outlasts its rotations.
	pin   keys.PublicKey
	tct   *handshake.TCT
	token *heldToken
	// withholdToken keeps the token's text from the agent.
	withholdToken bool
}

// trusted reports whether an operator's trust reaches c, by a pin or a token.
func (c *Caller) trusted() bool { return c.Peer != "" || c.token != nil }

// owner is who c remains when its tokens are renewed. Callers that prove nothing are all one.
func (c *Caller) owner() (o owners.Owner) {
	if c.token != nil {
		// A bearer is known only by the names in its token.
		issuer, last := c.token.Issuer().String(), c.token.Last()
		o = owners.Owner{ID: issuer + " " + last.Delegator.String() + " " + last.Delegate.String(), Pool: issuer}
	}
	if c.ID != "" {
		o.ID = cmp.Or(c.pin, c.Key).Thumbprint()
	}
	if c.Peer != "" {
		o.Pool = o.ID
	}
	return o
}

// Header returns the fields that tell an agent about c. All are ASCII.
func (c *Caller) Header() http.Header {
	h := http.Header{}
	c.addTo(h)
	return h
}

// Describe names c in an entry of the log. A nil Caller was never proved.
func (c *Caller) Describe(e *audit.Entry) {
	if c == nil {
		return
	}
	e.Caller, e.Peer, e.Grants = c.ID, c.Peer, c.Grants
	if c.token != nil {
		e.OnBehalfOf, e.Hop = c.token.Issuer().String(), c.token.Last().ID
	}
}

func (c *Caller) addTo(h http.Header) {
	set := func(name, value string) {
		if value != "" {
			h[name] = []string{value}
		}
	}
	set("Parley-Caller", c.ID)
	set("Parley-Peer", c.Peer)
	set("Parley-Grants", strings.Join(c.Grants, " "))
	set("Parley-Tier", c.Tier)
	set("Parley-Client", c.Client)
	if c.ID != "" {
		set("Parley-Key", c.Key.Thumbprint()+" "+string(c.Key.Algorithm()))
	}
	if t := c.token; t != nil {
		set("Parley-On-Behalf-Of", t.Issuer().String())
		set("Parley-Aip", t.caller.String())
		set("Parley-Delegation", t.standing())
		if !c.withholdToken {
			set(field.Token, t.Text)
		}
	}
}

// peerCaller is the holder of a TCT, as far as it is trusted now: the TCT's
// grants count only within the peer's present ceiling.
func (g *Gate) peerCaller(s *trust.Snapshot, tct *handshake.TCT) (*Caller, error) {
	peer := s.Continues(tct.Subject.Key())
	if peer == nil {
		return nil, fault.PeerUnknown.Errorf("%s is no longer a peer", tct.Subject)
	}
	if g.self.IsRevoked(tct.ID) {
		return nil, fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, peer.Entry.Name)
	}
	grants := slices.DeleteFunc(capability.Intersect(tct.Grants, peer.Entry.Allow), func(c string) bool { return c == capability.Peer })
	return &Caller{ID: peer.Entry.AID, Key: tct.Subject.Key(), Peer: peer.Entry.Name, pin: peer.Pin, Grants: grants, Tier: TierOperatorAttested, tct: tct}, nil
}
