// Package owners ties an id that the agent handed out, such as that of an A2A
// task or an MCP session, to the caller that it was handed to.
//
// Start with [Table.Claim] and [Table.Find].
package owners

import (
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/store"
)

const (
	// An id is remembered for at least half of life after its last use, and at most for life.
	life = 30 * 24 * time.Hour
	// Past maxPool, the tenth of a pool that was used longest ago is forgotten.
	maxPool = 100_000
)

// A record holds the id's hash, since a session's id is a secret of its server's.
type record struct {
	Hash      string    `json:"hash"`
	Owner     string    `json:"owner"`
	Pool      string    `json:"pool,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`
	Terms
}

// Terms are what the owner of an id must still be allowed in order to use it.
type Terms struct {
	// Needs are the capabilities that the call which made a task or a context needed.
	Needs []string `json:"needs,omitempty"`
	// Grants and Roots are those of [policy.Owned], for a session.
	Grants []string `json:"grants,omitempty"`
	Roots  bool     `json:"roots,omitempty"`
}

func (r record) Key() string       { return r.Hash }
func (r record) Expiry() time.Time { return r.ExpiresAt }

func hash(kind policy.Kind, id string) string {
	sum := sha256.Sum256([]byte(string(kind) + " " + id))
	return b64.Encode(sum[:18])
}

// A Table is safe for concurrent use, and outlasts a restart.
type Table struct {
	rows    *store.Table[record]
	shared  bool
	now     func() time.Time
	maxPool int

	mu       sync.Mutex // orders claims
	counts   map[string]int
	reserved map[string]*reservation // by hash
}

// A reservation counts the calls under way that named one id.
type reservation struct {
	calls int
	keep  bool
}

// Open reads the table.
func Open(db *store.DB, now func() time.Time) (t *Table, err error) {
	t = &Table{shared: db.Shared(), now: now, maxPool: maxPool, reserved: map[string]*reservation{}}
	if t.rows, err = store.OpenTable(db, "owners", t.adopt); err != nil {
		return nil, err
	}
	t.count()
	return t, nil
}

// adopt counts other replicas' records. It also counts a renewal, which the next call of count corrects.
func (t *Table) adopt(records []record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range records {
		t.counts[r.Pool]++
	}
}

func (t *Table) count() {
	t.counts = map[string]int{}
	for _, r := range t.rows.All() {
		t.counts[r.Pool]++
	}
}

// Find returns the owner of an id, and what using the id needs. It changes nothing.
// It fails if another replica may know the id, and cannot be asked.
func (t *Table) Find(kind policy.Kind, id string) (owned policy.Owned, needs []string, err error) {
	r, ok, err := t.rows.Find(hash(kind, id))
	if ok {
		err = nil
	}
	return policy.Owned{Kind: kind, ID: id, Recorded: ok, Owner: r.Owner, Grants: r.Grants, Roots: r.Roots}, r.Needs, err
}

// Renew notes that an id is in use, if it is on record.
func (t *Table) Renew(kind policy.Kind, id string) {
	if r, ok := t.rows.Get(hash(kind, id)); ok && r.ExpiresAt.Sub(t.now()) < life/2 {
		r.ExpiresAt = t.now().Add(life)
		_ = t.rows.Put(r) // it has weeks left in which to succeed
	}
}

// Owns reports whether the id is on record as the owner's, and then renews it.
func (t *Table) Owns(owner policy.Owner, kind policy.Kind, id string) (bool, error) {
	owned, _, err := t.Find(kind, id)
	if !owned.Recorded || owned.Owner != owner.ID {
		return false, err
	}
	t.Renew(kind, id)
	return true, nil
}

// Reserve is [Table.Claim] for an id that a caller chose, before its call is
// delivered. Always call settle. It frees a new id again if none of the calls
// that named it was delivered. Replicas keep the id, since another of them may
// have delivered one.
func (t *Table) Reserve(owner policy.Owner, kind policy.Kind, id string, terms Terms) (ok bool, settle func(delivered bool), err error) {
	key := hash(kind, id)
	t.mu.Lock()
	held := t.reserved[key]
	if held == nil {
		_, recorded := t.rows.Get(key)
		held = &reservation{keep: recorded || t.shared}
		t.reserved[key] = held
	}
	held.calls++
	t.mu.Unlock()

	ok, err = t.Claim(owner, kind, id, terms)
	return ok, func(delivered bool) {
		t.mu.Lock()
		defer t.mu.Unlock()
		held.keep = held.keep || delivered
		if held.calls--; held.calls > 0 {
			return
		}
		delete(t.reserved, key)
		if r, recorded := t.rows.Get(key); recorded && !held.keep {
			_ = t.rows.Delete(r) // on a failure, the id stays with a caller that was allowed it
		}
	}, err
}

// Claim gives the owner an id that is nobody's, and reports whether it is then
// the owner's. An id that the owner already has keeps its first terms.
func (t *Table) Claim(owner policy.Owner, kind policy.Kind, id string, terms Terms) (bool, error) {
	if owns, err := t.Owns(owner, kind, id); owns || err != nil {
		return owns, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if r, taken := t.rows.Get(hash(kind, id)); taken {
		return r.Owner == owner.ID, nil
	}
	pool := owner.Pool
	if err := t.makeRoom(pool); err != nil {
		return false, err
	}
	ours := record{hash(kind, id), owner.ID, pool, t.now().Add(life), terms}
	if won, err := t.rows.Update(ours, func(_ record, taken bool) bool { return !taken }); err != nil {
		return false, err
	} else if !won { // another replica was first
		r, _ := t.rows.Get(ours.Hash)
		return r.Owner == owner.ID, nil
	}
	t.counts[pool]++
	return true, nil
}

// SetNeeds replaces what using an id needs, when a server has given the id a new meaning.
func (t *Table) SetNeeds(kind policy.Kind, id string, needs []string) error {
	r, ok := t.rows.Get(hash(kind, id))
	if !ok || slices.Equal(r.Needs, needs) {
		return nil
	}
	r.Needs = needs
	return t.rows.Put(r)
}

func (t *Table) makeRoom(pool string) error {
	if t.counts[pool] < t.maxPool {
		return nil
	}
	rows := slices.DeleteFunc(t.rows.All(), func(r record) bool { return r.Pool != pool })
	slices.SortFunc(rows, func(a, b record) int { return a.ExpiresAt.Compare(b.ExpiresAt) })
	defer t.count()
	if len(rows) < t.maxPool {
		return nil
	}
	return t.rows.Delete(rows[:len(rows)/10]...)
}

// Sweep forgets the ids that have not been used for long.
func (t *Table) Sweep() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.count()
	return t.rows.Sweep()
}
