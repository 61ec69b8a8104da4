package inbound

import (
	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// delegateCaller is the holder of a TCT that was redeemed from another, under
// the present ceiling of that one's holder. It has nothing else of the
// delegator's: not its name, its tier, its tasks or its sessions.
func (g *Gate) delegateCaller(s *trust.Snapshot, tct *handshake.TCT, source string) (*Caller, error) {
	delegator := g.self.Delegator(s, source)
	switch {
	case delegator == nil:
		return nil, fault.DelegationSourceTCTRevoked.Errorf("the TCT %s, which %s runs on, can no longer be delegated", source, tct.Subject)
	case g.self.IsRevoked(tct.ID):
		return nil, fault.TCTRevoked.Errorf("the TCT %s of %s is revoked", tct.ID, tct.Subject)
	case !g.self.Now().Before(tct.ExpiresAt):
		// Nothing renews a delegation, so an open call must not outlive it.
		return nil, fault.DelegationExpired.Errorf("the delegation to %s has expired", tct.Subject)
	}
	record, _ := g.self.Issued(source)
	caller := &Caller{
		ID: tct.Subject.String(), Key: tct.Subject.Key(), Grants: inForce(tct.Grants, delegator), Tier: tier.Software, tct: tct,
		delegator: &onBehalfOf{delegator, record.Subject},
	}
	if peer := s.Pinned(caller.Key); peer != nil {
		caller.isPeer(peer)
		caller.Tier = tier.OperatorAttested
	}
	return caller, nil
}

// onBehalfOf is the peer that made an AITP delegation, and the AID that it signed as.
type onBehalfOf struct {
	peer *trust.Peer
	aid  identity.AID
}

// inForce returns the grants of a TCT that a peer's ceiling leaves.
func inForce(grants []string, peer *trust.Peer) (left []string) {
	for _, c := range capability.Intersect(grants, peer.Entry.Allow) {
		if c != capability.Peer {
			left = append(left, c)
		}
	}
	return left
}

// identifyDelegate is the rest of identifySigner, for a TCT that was redeemed.
func (g *Gate) identifyDelegate(s *trust.Snapshot, req *Request, tct *handshake.TCT, source string) (*Caller, *signed, error) {
	caller, err := g.delegateCaller(s, tct, source)
	if err != nil {
		return nil, nil, err
	}
	if err := refuseFormerKeys(s, caller.delegator.aid.Key(), caller.Key); err != nil {
		return nil, nil, err
	}
	var sig *signed
	if req.Header["Signature-Key"] == nil {
		err = g.provePossession(caller.delegator.peer, tct, req)
	} else {
		sig, err = g.verifySignature(s, req, tct)
	}
	if err != nil {
		return nil, nil, err
	}
	return caller, sig, nil
}

// refuseFormerKeys lets no key begin anything that a peer has rotated away from.
func refuseFormerKeys(s *trust.Snapshot, used ...keys.PublicKey) error {
	for _, key := range used {
		if peer := s.Continues(key); peer != nil && s.Pinned(key) == nil {
			return fault.PeerUnknown.Errorf("the delegation names a former key of %s", peer.Entry.Name)
		}
	}
	return nil
}
