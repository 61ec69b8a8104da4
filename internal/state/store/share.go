package store

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
)

// batchSize is the most rows that are offered or dropped at once.
const batchSize = 256

// A Row is a record as replicas exchange it. If two rows have the same key, the one
// with the greater Version wins, in whichever order they arrive.
type Row struct {
	Table, Key string
	Version    int64
	Data       []byte
}

// A Position is how far a Remote's changes have been read.
type Position struct{ Epoch, Serial int64 }

// Changes are the next rows of a Remote.
type Changes struct {
	Rows []Row
	Next Position
	// Anew says that the Remote did not know the Position, so Rows start from the beginning.
	Anew bool
	More bool
}

// A Remote holds the latest of each row for all replicas. It may lose them.
type Remote interface {
	Changes(after Position) (Changes, error)
	// Swap stores all rows, or none if it has a later version of any than the known one.
	Swap(rows []Row, known []int64) (swapped bool, err error)
	// Offer stores each row that is later than what it has, and Drop deletes each that is not older.
	Offer([]Row) error
	Drop([]Row) error
}

// A follower is a shared table, whatever the type of its records.
type follower interface {
	merge(rows []Row, foreign bool) error
	export(has func(key string, version int64) bool) ([]Row, error)
	announce() bool
}

type sharing struct {
	remote Remote
	tables map[string]follower

	// No change is announced under pulling. Writers take it while they hold their own locks, so that could deadlock.
	pulling  sync.Mutex
	position Position
	// found has what the Remote was seen to hold, while it may lack rows of ours.
	found map[[2]string]int64

	syncs   Coalescer
	changes atomic.Uint64
}

// Shared reports whether there are replicas.
func (db *DB) Shared() bool { return db.shared != nil }

// Sync takes in all that any replica had written when it was called. Callers
// that wait together share one round trip. It runs the functions given to
// [OpenTable], so the caller must hold no lock that they take.
func (db *DB) Sync() error {
	if db.shared == nil {
		return nil
	}
	return db.shared.syncs.Do(db.shared.sync)
}

// A Coalescer lets callers that wait together share one run of a function. The zero value works.
type Coalescer struct {
	mu    sync.Mutex
	begun atomic.Int64
	err   error
}

// Do returns the result of a run of f that began after Do was called.
func (c *Coalescer) Do(f func() error) error {
	before := c.begun.Load()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.begun.Load() == before {
		c.begun.Add(1)
		c.err = f()
	}
	return c.err
}

func (s *sharing) sync() error {
	if err := s.pull(); err != nil {
		return err
	}
	for _, t := range s.tables {
		if t.announce() {
			s.changes.Add(1)
		}
	}
	return nil
}

// Changes returns a number that grows whenever a sync brings other replicas' records.
// It is for a DB that is shared.
func (db *DB) Changes() uint64 { return db.shared.changes.Load() }

func (s *sharing) pull() error {
	s.pulling.Lock()
	defer s.pulling.Unlock()
	for more := true; more; {
		changes, err := s.remote.Changes(s.position)
		if err != nil {
			return err
		}
		if changes.Anew {
			s.found = map[[2]string]int64{}
		}
		if err := s.merge(changes.Rows); err != nil {
			return err
		}
		s.position, more = changes.Next, changes.More
	}
	if s.found == nil {
		return nil
	}
	return s.refill()
}

// merge passes over a table that only a later version of parley knows.
func (s *sharing) merge(rows []Row) (err error) {
	byTable := map[string][]Row{}
	for _, row := range rows {
		byTable[row.Table] = append(byTable[row.Table], row)
		if s.found != nil {
			s.found[[2]string{row.Table, row.Key}] = row.Version
		}
	}
	for name, t := range s.tables {
		err = errors.Join(err, t.merge(byTable[name], true))
	}
	return err
}

// refill gives the Remote what it lacks.
func (s *sharing) refill() error {
	for name, t := range s.tables {
		rows, err := t.export(func(key string, version int64) bool { return s.found[[2]string{name, key}] >= version })
		if err != nil {
			return err
		}
		for batch := range slices.Chunk(rows, batchSize) {
			if err := s.remote.Offer(batch); err != nil {
				return err
			}
		}
	}
	s.found = nil
	return nil
}
