package tct

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
)

const (
	listLife = 5 * time.Minute
	// maxListed keeps the published list within the size that peers will fetch. Leaving
	// entries out is safe, because only this daemon honours its TCTs, and it knows them all.
	maxListed = 2500
	// maxLists has room for each revision of AITP under several root keys.
	maxLists = 16
)

// IsRevoked reports whether we have revoked a TCT.
func (t *Records) IsRevoked(id string) bool {
	_, revoked := t.revoked.Get(id)
	return revoked
}

// Revoke revokes a TCT, and those that were redeemed from it or for the same delegation.
// It ends their open calls, and returns their records with the named one first.
func (t *Records) Revoke(id string) ([]Record, error) {
	named, ok := t.issued.Get(id)
	if !ok {
		return nil, fault.NoSuchTCT.Errorf("this agent has issued no TCT %.64q", id)
	}
	records := []Record{named}
	for _, r := range t.List() {
		if r.ID != id && (r.Source == id || r.Source != "" && r.Delegation == named.Delegation) {
			records = append(records, r)
		}
	}
	if err := t.revoke(slices.DeleteFunc(slices.Clone(records), func(r Record) bool { return t.IsRevoked(r.ID) })); err != nil {
		return nil, err
	}
	t.trust.Recheck()
	for i, r := range records {
		records[i], _ = t.revoked.Get(r.ID)
	}
	return records, nil
}

func (t *Records) revoke(records []Record) error {
	if len(records) == 0 {
		return nil
	}
	for i := range records {
		records[i].RevokedAt, records[i].Attestation = t.now(), nil
	}
	defer t.lists.Clear()
	return t.revoked.Put(records...)
}

// RevokeUntrusted revokes the TCTs that the trust in force no longer supports, so that
// they stay invalid even if their peer is added again.
func (t *Records) RevokeUntrusted() error {
	t.dropFormerAttestations()
	s := t.trust.Load()
	former := slices.DeleteFunc(t.issued.Live(), func(r Record) bool {
		return r.Source != "" || t.Holder(s, r.ID, r.Subject) != nil || t.IsRevoked(r.ID)
	})
	return errors.Join(t.revoke(former), t.endDelegations())
}

// endDelegations ends, for good, the delegations of peers that may no longer delegate.
// The TCTs of those peers stay valid.
func (t *Records) endDelegations() error {
	t.writing.Lock()
	defer t.writing.Unlock()
	s := t.trust.Load()
	var sources, redeemed []Record
	for _, r := range t.issued.Live() {
		switch {
		case t.IsRevoked(r.ID):
		case r.Delegable && t.Delegator(s, r.ID) == nil:
			r.Delegable = false
			sources = append(sources, r)
		case r.Source != "" && t.Delegator(s, r.Source) == nil:
			redeemed = append(redeemed, r)
		}
	}
	if err := t.issued.Put(sources...); err != nil {
		return err
	}
	return t.revoke(redeemed)
}

type listKey struct {
	signer  *keystore.Keys
	version string
}

// RevocationList returns the list to publish. It is signed once for its lifetime, so
// requests for it cannot keep the root key busy.
func (t *Records) RevocationList(ctx context.Context, own *keystore.Keys, version string) ([]byte, error) {
	if err := checkVersion(own, version); err != nil {
		return nil, err
	}
	return t.lists.Of(listKey{own, version}, func(now time.Time) ([]byte, time.Time, error) {
		records := t.revoked.Live()
		slices.SortFunc(records, func(a, b Record) int { return b.RevokedAt.Compare(a.RevokedAt) })
		// A peer whose clock is ahead must still find the list current.
		list := handshake.RevocationList{Version: version, Issuer: own.AID, PublishedAt: now, ExpiresAt: now.Add(listLife + handshake.MaxSkew)}
		for _, r := range records[:min(len(records), maxListed)] {
			list.Entries = append(list.Entries, handshake.Revocation{ID: r.ID, RevokedAt: r.RevokedAt})
		}
		signed, err := handshake.SignRevocationList(list, own.Root)
		return signed, now.Add(listLife), err
	}).Get(ctx)
}
