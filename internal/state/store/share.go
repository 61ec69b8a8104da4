package store

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
)

const (
	// maxAge is that of the view on which a new call may be decided.
	maxAge = time.Second
	// maxOpenAge lets what is under way sit out a hiccup.
	maxOpenAge = 3 * time.Second
	// batchSize bounds the rows that are offered or dropped at once.
	batchSize = 256
)

// A Row is a record as replicas exchange it. Of two with one key, that with the
// greater Version stands, in whichever order they arrive.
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
	// Anew says that the Position meant nothing there, so Rows are the first of all.
	Anew bool
	More bool
}

// A Remote holds the latest of each row for all replicas. It may lose them.
type Remote interface {
	Changes(after Position) (Changes, error)
	// Swap stores all rows, or none if it has a version of one beyond the known one.
	Swap(rows []Row, known []int64) (swapped bool, err error)
	// Offer stores each row that is later than what it has, and Drop deletes each that is not older.
	Offer([]Row) error
	Drop([]Row) error
}

// follower is a shared Table of any type.
type follower interface {
	merge(rows []Row, foreign bool) error
	export(has func(key string, version int64) bool) ([]Row, error)
	announce() bool
}

type sharing struct {
	remote Remote
	settle func(changed bool) error
	tables map[string]follower

	// pulling is taken by writers, who hold their owners' locks, so nothing is announced under it.
	pulling  sync.Mutex
	position Position
	// found has what the Remote was seen to hold, while it may lack rows of ours.
	found map[[2]string]int64

	syncing sync.Mutex
	begun   atomic.Int64 // counts the syncs
	lastErr error
	asOf    atomic.Int64 // when the last sync that succeeded began, in Unix nanoseconds
}

// Share makes the tables write through to remote. Call it before any is opened,
// and [DB.Sync] after all are. A sync ends with settle, and fails if that does.
func (db *DB) Share(remote Remote, settle func(changed bool) error) {
	db.shared = &sharing{remote: remote, settle: settle, tables: map[string]follower{}}
}

// Shared reports whether there are replicas.
func (db *DB) Shared() bool { return db.shared != nil }

// Sync takes in all that any replica had written when it was called. Callers
// that wait together share one round trip. It runs the functions given to
// [Table.OnChange], so the caller must hold no lock that they take.
func (db *DB) Sync() error {
	s := db.shared
	if s == nil {
		return nil
	}
	asked := s.begun.Load()
	s.syncing.Lock()
	defer s.syncing.Unlock()
	if s.begun.Load() == asked {
		s.begun.Add(1)
		s.lastErr = s.sync()
	}
	return s.lastErr
}

func (s *sharing) sync() error {
	began := time.Now()
	if err := s.pull(); err != nil {
		return err
	}
	changed := false
	for _, t := range s.tables {
		changed = t.announce() || changed
	}
	if err := s.settle(changed); err != nil {
		return err
	}
	s.asOf.Store(began.UnixNano())
	return nil
}

// olderThan goes by the wall clock, which counts time spent asleep.
func (s *sharing) olderThan(age time.Duration) bool {
	return s != nil && time.Duration(time.Now().UnixNano()-s.asOf.Load()).Abs() > age
}

// Fresh is [DB.Sync], unless one succeeded within a second.
func (db *DB) Fresh() error {
	if db.shared.olderThan(maxAge) {
		return db.Sync()
	}
	return nil
}

// Stale fails if the other replicas have not been heard for some seconds. It never waits.
func (db *DB) Stale() error {
	if db.shared.olderThan(maxOpenAge) {
		return fault.StoreUnavailable.Errorf("what other replicas revoked has been unknown for over %s", maxOpenAge)
	}
	return nil
}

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
