package inbound

import (
	"net/http"
	"strings"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/owners"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// A Caller is all that a request's evidence proved.
type Caller struct {
	// ID is the stable identity that signed, and Key is its key.
	ID  string
	Key keys.PublicKey
	// Issuer and Subject are set only once verified, or as the operator wrote them.
	Issuer, Subject string
	// Peer is our name for it, if it is a peer.
	Peer   string
	Grants []string
	Tier   string
	// Client is what the caller says that it is, and proves nothing.
	Client string
	// Tenant is set on a route for tenants, with the origin that it was called at.
	Tenant string
	origin origin.Origin

	decision
	peer  *trust.Peer
	tct   *handshake.TCT
	token *heldToken
	// delegator is set if tct was redeemed from an AITP delegation.
	delegator *onBehalfOf
	// withholdToken keeps the token's text from the agent.
	withholdToken bool
}

// trusted reports whether an operator's trust reaches c, by a pin, a TCT or a token.
func (c *Caller) trusted() bool { return c.Peer != "" || c.tct != nil || c.token != nil }

// known reports whether the operator has named c in any way, so that no flood may displace it.
func (c *Caller) known() bool { return c.trusted() || c.Tenant != "" || c.allowlist != "" }

// owner is who c remains when its tokens are renewed. Callers that prove nothing are all one.
func (c *Caller) owner() (o owners.Owner) {
	if c.delegator != nil {
		o.Pool = c.delegator.aid.Key().Thumbprint()
	}
	if c.token != nil {
		// A bearer is known only by the names in its token.
		issuer, last := c.token.Issuer().String(), c.token.Last()
		o = owners.Owner{ID: issuer + " " + last.Delegator.String() + " " + last.Delegate.String(), Pool: issuer}
	}
	switch {
	case c.Issuer != "":
		o.ID = c.Issuer + " " + c.Subject
	case c.peer != nil:
		o.ID = c.peer.Pin.Thumbprint() // which outlasts its rotations
	case c.signer != nil && strings.HasPrefix(c.ID, "https:"):
		o.ID = c.ID
	case c.ID != "":
		o.ID = c.Key.Thumbprint()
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
	e.Stranger = e.Stranger && !c.known()
	e.Issuer, e.Subject, e.Tenant = c.Issuer, c.Subject, c.Tenant
	if c.delegator != nil {
		e.OnBehalfOf = c.delegator.aid.String()
	}
	if c.token != nil {
		e.OnBehalfOf, e.Hop = c.token.Issuer().String(), c.token.Last().ID
	}
}

// callerFields are all that addTo may set.
var callerFields = []string{
	"Parley-Caller", "Parley-Peer", "Parley-Issuer", "Parley-Subject", "Parley-Grants", field.Tier, "Parley-Tenant",
	"Parley-Client", "Parley-Key", "Parley-On-Behalf-Of", "Parley-Delegation", "Parley-Aip", field.Token,
}

func (c *Caller) addTo(h http.Header) {
	set := func(name, value string) {
		if value != "" {
			h[name] = []string{value}
		}
	}
	set("Parley-Caller", c.ID)
	set("Parley-Peer", c.Peer)
	set("Parley-Issuer", c.Issuer)
	set("Parley-Subject", c.Subject)
	set("Parley-Grants", strings.Join(c.Grants, " "))
	set(field.Tier, c.Tier)
	set("Parley-Tenant", c.Tenant)
	set("Parley-Client", c.Client)
	if c.ID != "" {
		set("Parley-Key", c.Key.Thumbprint()+" "+string(c.Key.Algorithm()))
	}
	if c.delegator != nil {
		set("Parley-On-Behalf-Of", c.delegator.aid.String())
		set("Parley-Delegation", "proved")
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
	if record, _ := g.self.Issued(tct.ID); record.Source != "" {
		return g.delegateCaller(s, tct, record.Source)
	}
	peer := g.self.Holder(s, tct.ID, tct.Subject)
	if peer == nil {
		return nil, fault.PeerUnknown.Errorf("%s is no longer a peer", tct.Subject)
	}
	if tct.Version() != peer.Version() {
		return nil, fault.UnknownVersion.Errorf("the TCT is %s, and %s is set to %s here", tct.Version(), peer.Entry.Name, peer.Version())
	}
	if g.self.IsRevoked(tct.ID) {
		return nil, fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, peer.Entry.Name)
	}
	grants := inForce(tct.Grants, peer)
	c := &Caller{Key: tct.Subject.Key(), Grants: grants, Tier: tier.OperatorAttested, tct: tct}
	c.isPeer(peer)
	if v := g.self.Vouching(tct.ID); v != nil {
		c.ID, c.Issuer, c.Subject = tct.Subject.String(), v.Issuer, v.Subject
	}
	return c, nil
}

func (c *Caller) isPeer(peer *trust.Peer) {
	c.ID, c.Peer, c.Subject, c.peer = peer.Entry.AID, peer.Entry.Name, peer.Entry.Subject, peer
}
