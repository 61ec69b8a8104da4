package self

import (
	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// A Vouching is the OIDC identity that a TCT's subject proved.
type Vouching struct {
	Issuer  string `json:"iss"`
	Subject string `json:"sub"`
	// Replayable is the anchor's unsafe_replayable_audience as it was then.
	Replayable string `json:"replayable,omitempty"`
}

// peer returns who the identity is now. A weaker mode that has been switched
// off takes with it all that it may have let in.
func (v *Vouching) peer(s *trust.Snapshot) *trust.Peer {
	if anchor := s.Anchor(v.Issuer); anchor == nil || v.Replayable != "" && v.Replayable != anchor.UnsafeReplayableAudience {
		return nil
	}
	return s.Vouched(v.Issuer, v.Subject)
}

func (s *Self) vouching(p handshake.Peer) *Vouching {
	if p.Issuer == "" {
		return nil
	}
	v := &Vouching{Issuer: p.Issuer, Subject: p.Subject}
	if anchor := s.Trust.Load().Anchor(p.Issuer); anchor != nil {
		v.Replayable = anchor.UnsafeReplayableAudience
	}
	return v
}

// Vouching returns the OIDC identity behind a TCT of ours, or nil.
func (s *Self) Vouching(jti string) *Vouching {
	r, _ := s.issued.Get(jti)
	return r.OIDC
}

// Holder returns the peer that a TCT of ours was issued to, or nil if that is a peer no longer.
func (s *Self) Holder(snapshot *trust.Snapshot, jti string, subject identity.AID) *trust.Peer {
	if v := s.Vouching(jti); v != nil {
		return v.peer(snapshot)
	}
	return snapshot.Continues(subject.Key())
}

// VouchedHolders names the OIDC peer behind each key that holds a TCT of ours.
func (s *Self) VouchedHolders() map[keys.PublicKey]string {
	snapshot, holders := s.Trust.Load(), map[keys.PublicKey]string{}
	if !snapshot.HasOIDCPeers() {
		return holders
	}
	for _, r := range s.issued.Live() {
		if r.OIDC == nil || r.Source != "" {
			continue
		}
		if peer := r.OIDC.peer(snapshot); peer != nil {
			holders[r.Subject.Key()] = peer.Entry.Name
		}
	}
	return holders
}
