package self

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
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
}

// Key implements [store.Record].
func (r TCTRecord) Key() string { return r.ID }

// Expiry implements [store.Record].
func (r TCTRecord) Expiry() time.Time { return r.ExpiresAt }

// RecordIssued remembers a TCT, so that it can be revoked.
func (s *Self) RecordIssued(tct *handshake.TCT) error {
	return s.issued.Put(TCTRecord{ID: tct.ID, Subject: tct.Subject, Grants: tct.Grants, ExpiresAt: tct.ExpiresAt})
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
		return snapshot.Continues(r.Subject.Key()) != nil || s.IsRevoked(r.ID)
	}))
}

func (s *Self) revoke(records []TCTRecord) error {
	if len(records) == 0 {
		return nil
	}
	for i := range records {
		records[i].RevokedAt = s.Now()
	}
	defer s.Current().revocations.Reset()
	return s.revoked.Put(records...)
}

// Sweep forgets TCTs that expired long ago.
func (s *Self) Sweep() error { return errors.Join(s.issued.Sweep(), s.revoked.Sweep()) }

// RevocationList returns the signed list to publish.
func (s *Self) RevocationList(ctx context.Context) ([]byte, error) {
	return s.Current().revocations.Get(ctx)
}

func (g *Generation) signRevocations(now time.Time) ([]byte, time.Time, error) {
	records := g.self.revoked.Live()
	slices.SortFunc(records, func(a, b TCTRecord) int { return b.RevokedAt.Compare(a.RevokedAt) })
	// A peer whose clock is ahead must still find the list current.
	list := handshake.RevocationList{Issuer: g.AID, PublishedAt: now, ExpiresAt: now.Add(revocationListLife + handshake.MaxSkew)}
	for _, r := range records[:min(len(records), maxPublished)] {
		list.Entries = append(list.Entries, handshake.Revocation{ID: r.ID, RevokedAt: r.RevokedAt})
	}
	signed, err := handshake.SignRevocationList(list, g.Root)
	return signed, now.Add(revocationListLife), err
}
