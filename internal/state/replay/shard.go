package replay

import (
	"errors"
	"math/bits"
	"slices"
	"sync"

	"github.com/parley-agents/parley/internal/base/fault"
)

// A shard holds the entries whose hashes fall to it, in files of its own.
type shard struct {
	mu     sync.Mutex
	tables []*table
	active bool // something was claimed since the last survey
	closed bool
}

// tableOf returns the table in which id is claimed, or nil. It looks in all of
// them, since a value may come back with another expiry. The caller holds mu.
func (sh *shard) tableOf(id uint64) *table {
	for _, t := range sh.tables {
		if t.ids.has(id) && !t.revisions[id].released {
			return t
		}
	}
	return nil
}

// checkRoom refuses r if a cap is reached. The caller holds mu.
func (sh *shard) checkRoom(r record, l limits) error {
	owned, strangers := 0, 0
	for _, t := range sh.tables {
		owned += t.owners[r.owner]
		strangers += t.strangers
	}
	switch trusted := r.flags&flagTrusted != 0; {
	case trusted && owned >= l.trustedOwner/shardCount:
		return fault.RateLimited.Errorf("the replay store's cap of %d live entries for one trusted peer is reached", l.trustedOwner)
	case !trusted && owned >= l.stranger/shardCount:
		return fault.RateLimited.Errorf("the replay store's cap of %d live entries for one stranger is reached", l.stranger)
	case !trusted && strangers >= l.allStrangers/shardCount:
		return fault.RateLimited.Errorf("the replay store's cap of %d live entries for all strangers is reached", l.allStrangers)
	}
	return nil
}

// add writes r to the table of that file. The caller holds mu.
func (sh *shard) add(r record, f tableFile) error {
	sh.active = true
	for _, t := range sh.tables {
		if t.deadline == f.deadline {
			return t.write(r)
		}
	}
	t, err := createTable(f)
	if err != nil {
		return err
	}
	sh.tables = append(sh.tables, t)
	return t.write(r)
}

// survey returns the marks of the expired tables, and whether anything was
// claimed since the last survey.
func (sh *shard) survey(now int64) (expired []marks, active bool) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for _, t := range sh.tables {
		if t.deadline < now {
			expired = append(expired, t.marks)
		}
	}
	active, sh.active = sh.active, false
	return expired, active
}

// drop removes the expired tables whose entries are all known to be forgotten.
func (sh *shard) drop(now int64, st *state) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.tables = slices.DeleteFunc(sh.tables, func(t *table) bool {
		gone := t.deadline < now && st.Forgotten.covers(t.marks.until) && st.ForgottenElastic.covers(t.marks.made)
		if gone {
			t.remove()
		}
		return gone
	})
}

func (sh *shard) close() (err error) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for _, t := range sh.tables {
		err = errors.Join(err, t.file.Sync(), t.file.Close())
	}
	sh.tables, sh.closed = nil, true
	return err
}

// A set holds uniform hashes other than 0 in 10 to 15 bytes each, half of what
// a map takes. The zero value is empty.
type set struct {
	slots []uint64
	count int
}

// slot returns the place where id is, or else where it belongs.
func (s *set) slot(id uint64) *uint64 {
	size := uint64(len(s.slots))
	i, _ := bits.Mul64(id, size)
	for s.slots[i] != id && s.slots[i] != 0 {
		i++
		if i == size {
			i = 0
		}
	}
	return &s.slots[i]
}

func (s *set) has(id uint64) bool { return s.count > 0 && *s.slot(id) == id }

// add takes an id that s does not have.
func (s *set) add(id uint64) {
	s.count++
	if s.count*5 > len(s.slots)*4 {
		old := s.slots
		s.slots = make([]uint64, max(8, len(old)*3/2))
		for _, id := range old {
			if id != 0 {
				*s.slot(id) = id
			}
		}
	}
	*s.slot(id) = id
}
