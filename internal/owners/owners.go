// Package owners ties an id that the agent handed out, such as that of an A2A
// task or an MCP session, to the caller that it was handed to.
package owners

import (
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/b64"
	"github.com/parley-agents/parley/internal/store"
)

// A Kind is a space of ids.
type Kind string

// The kinds.
const (
	Task    Kind = "task"
	Context Kind = "context"
	Session Kind = "session"
)

const (
	// life is how long an id is remembered after its last use, give or take half.
	life = 30 * 24 * time.Hour
	// Past maxPool, the tenth of a pool that was used longest ago is forgotten.
	maxPool = 100_000
)

// An Owner is a caller's stable identity.
type Owner struct {
	ID string
	// Pool is what its ids are counted under. Anyone can make keys, so only an
	// identity that the operator wrote down has its own, and strangers share "".
	Pool string
}

// A record holds the id's hash, since a session's id is a secret of its server's.
type record struct {
	Hash      string    `json:"hash"`
	Owner     string    `json:"owner"`
	Pool      string    `json:"pool,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`
}

func (r record) Key() string       { return r.Hash }
func (r record) Expiry() time.Time { return r.ExpiresAt }

func hash(kind Kind, id string) string {
	sum := sha256.Sum256([]byte(string(kind) + " " + id))
	return b64.Encode(sum[:18])
}

// A Table is safe for concurrent use, and outlasts a restart.
type Table struct {
	rows    *store.Table[record]
	now     func() time.Time
	maxPool int

	mu     sync.Mutex // orders claims
	counts map[string]int
}

// Open reads the table.
func Open(db *store.DB, now func() time.Time) (*Table, error) {
	rows, err := store.OpenTable[record](db, "owners")
	if err != nil {
		return nil, err
	}
	t := &Table{rows: rows, now: now, maxPool: maxPool}
	t.count()
	rows.OnChange(func(records []record) {
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, r := range records {
			t.counts[r.Pool]++ // a renewal too, until the next count
		}
	})
	return t, nil
}

func (t *Table) count() {
	t.counts = map[string]int{}
	for _, r := range t.rows.All() {
		t.counts[r.Pool]++
	}
}

// Owns reports whether the id is known, and is the owner's.
// It fails if another replica may know the id, and cannot be asked.
func (t *Table) Owns(owner Owner, kind Kind, id string) (bool, error) {
	r, ok, err := t.rows.Find(hash(kind, id))
	if !ok || r.Owner != owner.ID {
		return false, err
	}
	if now := t.now(); r.ExpiresAt.Sub(now) < life/2 {
		r.ExpiresAt = now.Add(life)
		_ = t.rows.Put(r) // it has weeks left in which to succeed
	}
	return true, nil
}

// Claim gives the owner an id that is nobody's, and reports whether it is then the owner's.
func (t *Table) Claim(owner Owner, kind Kind, id string) (bool, error) {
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
	ours := record{hash(kind, id), owner.ID, pool, t.now().Add(life)}
	if won, err := t.rows.Update(ours, func(_ record, taken bool) bool { return !taken }); err != nil {
		return false, err
	} else if !won { // another replica was first
		r, _ := t.rows.Get(ours.Hash)
		return r.Owner == owner.ID, nil
	}
	t.counts[pool]++
	return true, nil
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
