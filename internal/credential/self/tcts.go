package self

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/wire/attest"
)

const (
	revocationListLife = 5 * time.Minute
	// maxPublished keeps the list within the size that peers will fetch. It
	// loses nothing: a TCT is honoured only here, where all revocations are known.
	maxPublished = 2500
)

// A TCTRecord describes a TCT that we issued. It does not hold the token.
type TCTRecord struct {
	ID        string       `json:"jti"`
	Subject   identity.AID `json:"sub"`
	Grants    []string     `json:"grants"`
	ExpiresAt time.Time    `json:"expires_at"`
	RevokedAt time.Time    `json:"revoked_at,omitzero"`
	OIDC      *Vouching    `json:"oidc,omitempty"`
	// Delegable marks one with a voucher that we still honour.
	Delegable bool `json:"delegable,omitzero"`
	// Source and Delegation mark one that was redeemed, whose subject need be no
	// peer. They are the ID of the delegator's TCT, and the delegation's hash.
	Source     string `json:"src_jti,omitzero"`
	Delegation string `json:"delegation,omitzero"`
	// Attestation is the envelope that the subject presented, believed or not.
	Attestation []byte `json:"attestation,omitempty"`
}

// Key implements [store.Record].
func (r TCTRecord) Key() string { return r.ID }

// Expiry implements [store.Record].
func (r TCTRecord) Expiry() time.Time { return r.ExpiresAt }

// RecordIssued remembers the TCT of a finished handshake, so that it can be
// revoked, and the peer's attestation with it.
func (s *Self) RecordIssued(session *handshake.Session) error {
	tct, envelope := session.Issued, session.Peer.Extensions[attestationExtension]
	return s.record(TCTRecord{
		ID: tct.ID, Subject: tct.Subject, Grants: tct.Grants, ExpiresAt: tct.ExpiresAt, Delegable: tct.Voucher != "",
		OIDC:        s.vouching(session.Peer),
		Attestation: slices.Clone(envelope[:min(len(envelope), attest.MaxSize+1)]), // enough to be refused for its size
	})
}

// IsRevoked consults our deny list.
func (s *Self) IsRevoked(jti string) bool {
	_, revoked := s.revoked.Get(jti)
	return revoked
}

// revokeUntrusted revokes the TCTs of keys that are no longer pinned.
func (s *Self) revokeUntrusted() error {
	snapshot := s.Trust.Load()
	return s.revoke(slices.DeleteFunc(s.issued.Live(), func(r TCTRecord) bool {
		return r.Source != "" || s.Holder(snapshot, r.ID, r.Subject) != nil || s.IsRevoked(r.ID)
	}))
}

func (s *Self) revoke(records []TCTRecord) error {
	if len(records) == 0 {
		return nil
	}
	for i := range records {
		records[i].RevokedAt, records[i].Attestation = s.Now(), nil
	}
	for _, list := range s.Current().revocations {
		defer list.Reset()
	}
	return s.revoked.Put(records...)
}

// Sweep forgets TCTs that expired long ago.
func (s *Self) Sweep() error { return errors.Join(s.issued.Sweep(), s.revoked.Sweep()) }

// RevocationList returns the signed list to publish.
func (s *Self) RevocationList(ctx context.Context, version string) ([]byte, error) {
	return s.Current().revocations[version].Get(ctx)
}

func (g *Generation) signRevocations(version string, now time.Time) ([]byte, time.Time, error) {
	if err := g.checkSpeaks(version); err != nil {
		return nil, time.Time{}, err
	}
	records := g.self.revoked.Live()
	slices.SortFunc(records, func(a, b TCTRecord) int { return b.RevokedAt.Compare(a.RevokedAt) })
	// A peer whose clock is ahead must still find the list current.
	list := handshake.RevocationList{Version: version, Issuer: g.AID, PublishedAt: now, ExpiresAt: now.Add(revocationListLife + handshake.MaxSkew)}
	for _, r := range records[:min(len(records), maxPublished)] {
		list.Entries = append(list.Entries, handshake.Revocation{ID: r.ID, RevokedAt: r.RevokedAt})
	}
	signed, err := handshake.SignRevocationList(list, g.Root)
	return signed, now.Add(revocationListLife), err
}
