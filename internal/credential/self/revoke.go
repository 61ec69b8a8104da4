package self

import (
	"cmp"
	"slices"

	"github.com/parley-agents/parley/internal/base/fault"
)

// Issued returns what we know of a TCT of ours, until a day after it expired.
func (s *Self) Issued(jti string) (TCTRecord, bool) { return s.issued.Get(jti) }

// TCTs returns the unexpired TCTs that we issued, the first to expire first.
func (s *Self) TCTs() []TCTRecord {
	records := s.issued.Live()
	for i, r := range records {
		revoked, _ := s.revoked.Get(r.ID)
		records[i].RevokedAt = revoked.RevokedAt
	}
	slices.SortFunc(records, func(a, b TCTRecord) int { return cmp.Or(a.ExpiresAt.Compare(b.ExpiresAt), cmp.Compare(a.ID, b.ID)) })
	return records
}

// Revoke withdraws a TCT, with those that were redeemed from it or for the
// same delegation, and ends their open calls. It returns them all, that one first.
func (s *Self) Revoke(jti string) ([]TCTRecord, error) {
	if err := s.Store.Sync(); err != nil {
		return nil, err
	}
	named, ok := s.issued.Get(jti)
	if !ok {
		return nil, fault.NoSuchTCT.Errorf("this agent has issued no TCT %.64q", jti)
	}
	records := []TCTRecord{named}
	for _, r := range s.TCTs() {
		if r.ID != jti && (r.Source == jti || r.Source != "" && r.Delegation == named.Delegation) {
			records = append(records, r)
		}
	}
	if err := s.revoke(slices.DeleteFunc(slices.Clone(records), func(r TCTRecord) bool { return s.IsRevoked(r.ID) })); err != nil {
		return nil, err
	}
	s.Trust.Recheck()
	for i, r := range records {
		records[i], _ = s.revoked.Get(r.ID)
	}
	return records, nil
}
