// Package revocation knows which AIP tokens have been cut off, and by whom.
//
// AIP leaves the format open, so this one is parley's own. A hop is revoked by
// its id, which ends every token that derives from it. The word of a delegator
// counts for its own hop and those after it, whether we have it from that
// delegator or from the token's issuer. Our own word counts here for any token.
package revocation

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/store"
)

// maxPerSource bounds what one peer can make us keep.
const maxPerSource = 100_000

// A record says that, according to Source, By revoked the hop ID.
type record struct {
	Source    identity.AIP `json:"source"`
	By        identity.AIP `json:"by"`
	ID        string       `json:"id"`
	ExpiresAt time.Time    `json:"expires_at"`
	// Serial orders the records that we publish. Others have none.
	Serial int64 `json:"serial,omitempty"`
}

func key(source, by identity.AIP, id string) string {
	return source.String() + " " + by.String() + " " + id
}

func (r record) Key() string       { return key(r.Source, r.By, r.ID) }
func (r record) Expiry() time.Time { return r.ExpiresAt }

// A List is safe for concurrent use.
type List struct {
	self  identity.AIP
	table *store.Table[record]
	now   func() time.Time

	writing sync.Mutex
	mu      sync.RWMutex
	index
}

type index struct {
	// ids spares a token that nobody revoked every look-up but one for each hop.
	ids       map[string]bool
	counts    map[identity.AIP]int
	published []record // by serial
}

// Open reads the list of the agent self.
func Open(db *store.DB, self identity.AIP, now func() time.Time) (*List, error) {
	table, err := store.OpenTable[record](db, "revoked_hops")
	if err != nil {
		return nil, err
	}
	l := &List{self: self, table: table, now: now}
	l.reindex()
	return l, nil
}

func (l *List) reindex() {
	records := l.table.All()
	slices.SortFunc(records, func(a, b record) int { return cmp.Compare(a.Serial, b.Serial) })
	next := index{ids: map[string]bool{}, counts: map[identity.AIP]int{}}
	next.add(records)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index = next
}

func (x *index) add(records []record) {
	for _, r := range records {
		x.ids[r.ID] = true
		if r.Serial == 0 {
			x.counts[r.Source]++
		} else {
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
	return &Notice{ID: r.ID, Issuer: chain.Issuer(), ExpiresAt: r.ExpiresAt}, l.put([]record{r}, true)
}

// put stores the records that are new.
func (l *List) put(records []record, publish bool) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	now := l.now()
	records = slices.DeleteFunc(records, func(r record) bool {
		old, known := l.table.Get(r.Key())
		return known && !r.ExpiresAt.After(old.ExpiresAt)
	})
	// Only a writer changes the index, so it can be read here.
	serial := now.UnixMicro()
	if n := len(l.published); n > 0 {
		serial = max(serial, l.published[n-1].Serial+1)
	}
	for i, r := range records {
		if publish {
			records[i].Serial = serial + int64(i)
		} else if r.Source != l.self && l.counts[r.Source]+len(records) > maxPerSource {
			return fault.RateLimited.Errorf("%s has revoked more than %d tokens that are still alive", r.Source, maxPerSource)
		}
	}
	if err := l.table.Put(records...); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(records)
	return nil
}
