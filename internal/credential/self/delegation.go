package self

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/aitp"
)

// RedeemPath is where AITP's playground exchanges a delegation for a TCT.
const RedeemPath = "/aitp/delegation/redeem"

func (s *Self) mayDelegate(p handshake.Peer) bool {
	peer := s.Trust.Load().Identified(p)
	return peer != nil && peer.Entry.MayDelegate
}

// Delegator returns the peer that holds a TCT, if it may still delegate that TCT.
func (s *Self) Delegator(snapshot *trust.Snapshot, jti string) *trust.Peer {
	source, _ := s.issued.Get(jti)
	peer := s.Holder(snapshot, jti, source.Subject)
	if !source.Delegable || peer == nil || !peer.Entry.MayDelegate || peer.Version() != aitp.Version || s.IsRevoked(jti) {
		return nil
	}
	return peer
}

// Redeem issues and records the TCT for a delegation whose delegate has proved
// its key. Once such a TCT is revoked, its delegation buys no other.
func (s *Self) Redeem(ctx context.Context, d *handshake.Delegation) (*handshake.TCT, error) {
	sum := sha256.Sum256([]byte(d.Token))
	digest := b64.Encode(sum[:])
	if slices.ContainsFunc(s.revoked.Live(), func(r TCTRecord) bool { return r.Delegation == digest }) {
		return nil, fault.TCTRevoked.Errorf("the TCT that this delegation was redeemed for is revoked")
	}
	g := s.Current()
	ours, err := g.manifest(ctx, s.published(aitp.Version))
	if err != nil {
		return nil, err
	}
	tct, err := d.Redeem(g.Root, ours, s.Now(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return tct, s.issued.Put(TCTRecord{
		ID: tct.ID, Subject: tct.Subject, Grants: tct.Grants, ExpiresAt: tct.ExpiresAt, Source: d.Claim.ID, Delegation: digest,
	})
}

// withdrawVouchers ends for good the delegations of peers that may no longer
// delegate. Their own TCTs stay.
func (s *Self) withdrawVouchers() error {
	s.attested.recording.Lock() // a handshake rewrites records too
	defer s.attested.recording.Unlock()
	snapshot := s.Trust.Load()
	var sources, redeemed []TCTRecord
	for _, r := range s.issued.Live() {
		switch {
		case s.IsRevoked(r.ID):
		case r.Delegable && s.Delegator(snapshot, r.ID) == nil:
			r.Delegable = false
			sources = append(sources, r)
		case r.Source != "" && s.Delegator(snapshot, r.Source) == nil:
			redeemed = append(redeemed, r)
		}
	}
	if err := s.issued.Put(sources...); err != nil {
		return err
	}
	return s.revoke(redeemed)
}
