// Package revocation records which AIP tokens have been revoked, and by whom.
//
// AIP leaves the format open, so this one is parley's own. A hop is revoked by its
// id, which ends every token that derives from it. A delegator may revoke its own hop
// and the hops after it. We accept that from the delegator itself or from the token's
// issuer. This daemon may revoke any token for the calls that it receives.
//
// Start with [List.Check] and [List.Revoke].
package revocation

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
)

// What a source says itself and what it relays are bounded apart, so that no
// peer of an issuer can crowd out the issuer's own revocations.
const (
	maxPerSource = 100_000
	// maxRelayed is how many of one peer's notices we publish.
	maxRelayed = 5_000
)

// A record says that, according to Source, By revoked the hop ID.
type record struct {
	Source    identity.AIP `json:"source"`
	By        identity.AIP `json:"by"`
	ID        string       `json:"id"`
	ExpiresAt time.Time    `json:"expires_at"`
	// Serial orders the records that we publish. Others have none.
	Serial int64 `json:"serial,omitempty"`
	// Issuer is that of the token, in a record from which we make a Notice.
	Issuer identity.AIP `json:"issuer,omitzero"`
}

func key(source, by identity.AIP, id string) string {
	return source.String() + " " + by.String() + " " + id
}

func (r record) Key() string       { return key(r.Source, r.By, r.ID) }
func (r record) Expiry() time.Time { return r.ExpiresAt }

// A share is the records that count against one limit.
type share struct {
	of    identity.AIP
	limit int
	// relayed marks the records that a source passes on from others.
	relayed bool
}

// share returns the zero share for our own revocations, which have no limit.
func (r record) share(self identity.AIP) share {
	switch {
	case r.Source != self:
		return share{r.Source, maxPerSource, r.By != r.Source}
	case r.By != self:
		return share{r.By, maxRelayed, true}
	}
	return share{}
}

// A List is safe for concurrent use.
type List struct {
	self     identity.AIP
	shared   bool
	replicas trust.Replicas
	table    *store.Table[record]
	now      func() time.Time

	writing sync.Mutex
	mu      sync.RWMutex
	index
}

type index struct {
	// ids has every revoked hop, so a token that nobody revoked costs one look-up for each hop.
	ids       map[string]bool
	counts    map[share]int
	published []record // by serial
}

// Open reads the list of the agent whose identity is self.
func Open(db *store.DB, self identity.AIP, replicas trust.Replicas, now func() time.Time) (l *List, err error) {
	l = &List{self: self, shared: db.Shared(), replicas: replicas, now: now}
	if l.table, err = store.OpenTable(db, "revoked_hops", l.adopt); err != nil {
		return nil, err
	}
	l.reindex()
	return l, nil
}

// adopt indexes the records of other replicas, which arrive in any order.
func (l *List) adopt(records []record) {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(l.self, records)
	slices.SortFunc(l.published, bySerial)
}

func bySerial(a, b record) int { return cmp.Compare(a.Serial, b.Serial) }

func (l *List) reindex() {
	records := l.table.All()
	slices.SortFunc(records, bySerial)
	next := index{ids: map[string]bool{}, counts: map[share]int{}}
	next.add(l.self, records)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index = next
}

func (x *index) add(self identity.AIP, records []record) {
	for _, r := range records {
		x.ids[r.ID] = true
		x.counts[r.share(self)]++
		if r.Serial != 0 {
			x.published = append(x.published, r)
		}
	}
}

// Sweep forgets the revocations of tokens that expired long ago.
func (l *List) Sweep() error {
	l.writing.Lock()
	defer l.writing.Unlock()
	before := l.table.Len()
	err := l.table.Sweep()
	if l.table.Len() < before {
		l.reindex()
	}
	return err
}

// Check refuses a chain that has a revoked hop.
func (l *List) Check(chain *delegation.Chain) error {
	if err := l.replicas.CheckRecent(); err != nil {
		return err
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	for i, hop := range chain.Hops {
		if !l.ids[hop.ID] {
			continue
		}
		if l.has(l.self, l.self, hop.ID) {
			return fault.AIPKeyRevoked.Errorf("block %d of the token was revoked here", i)
		}
		for _, above := range chain.Hops[:i+1] {
			if by := above.Delegator; l.has(by, by, hop.ID) || l.has(chain.Issuer(), by, hop.ID) {
				return fault.AIPKeyRevoked.Errorf("block %d of the token was revoked by %s", i, by)
			}
		}
	}
	return nil
}

func (l *List) has(source, by identity.AIP, id string) bool {
	_, ok := l.table.Get(key(source, by, id))
	return ok
}

// Revoke ends a chain's last hop. If we are its issuer or one of its delegators,
// that is published too, and the Notice to send to peers is returned.
func (l *List) Revoke(chain *delegation.Chain) (*Notice, error) {
	last := chain.Last()
	r := record{Source: l.self, By: l.self, ID: last.ID, ExpiresAt: last.Expires}
	if !slices.ContainsFunc(chain.Hops, func(h delegation.Hop) bool { return h.Delegator == l.self }) {
		return nil, l.put([]record{r}, false)
	}
	r.Issuer = chain.Issuer()
	return &Notice{ID: r.ID, Issuer: r.Issuer, ExpiresAt: r.ExpiresAt}, l.put([]record{r}, true)
}

// put stores the records that are new, all or none. They are of one share.
func (l *List) put(records []record, publish bool) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	now := l.now()
	records = slices.DeleteFunc(records, func(r record) bool {
		old, known := l.table.Get(r.Key())
		return known && !r.ExpiresAt.After(old.ExpiresAt) && r.Issuer == old.Issuer
	})
	if len(records) == 0 {
		return nil
	}
	// Only a writer changes the index, so it can be read here.
	if s := records[0].share(l.self); s.limit > 0 && l.counts[s]+len(records) > s.limit {
		return fault.RateLimited.Errorf("%s has revoked more than %d tokens that are still alive", s.of, s.limit)
	}
	serial := now.UnixMicro()
	if n := len(l.published); n > 0 {
		serial = max(serial, l.published[n-1].Serial+1)
	}
	for i := 0; publish && i < len(records); i++ {
		records[i].Serial = serial + int64(i)
	}
	if err := l.table.Put(records...); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(l.self, records)
	return nil
}
