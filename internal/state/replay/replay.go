// Package replay records the messages that may be accepted only once. Start with [Store.Claim].
//
// An entry is kept as a keyed 64-bit hash, in a table with others that expire at about the same time. A claim
// is written to the table's file before it succeeds, so a killed process loses nothing. Expiry drops a table.
//
// Records can be lost through a power cut, a clock that goes back or a lifetime that is raised. The store
// tracks what it may have lost, and refuses every entry that could be among it.
package replay

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/statefile"
)

const (
	shardCount    = 8 // part of the stored format
	sweepInterval = 4 * time.Second
	maxLifetime   = 366 * 24 * time.Hour
)

// limits caps the entries that are held at once. Each shard enforces an equal
// share, so refusals begin a few percent early.
type limits struct{ trustedOwner, stranger, allStrangers int }

var defaultLimits = limits{trustedOwner: 1 << 22, stranger: 1 << 16, allStrangers: 1 << 18}

// An Entry is something to accept once. Owner and Value identify it.
//
// Made and Until must follow from what was signed, so that a replay has the
// same ones, and the caller must have checked them against its clock.
type Entry struct {
	Owner, Value string
	Tenant       string    // if set, Owner is a name within it
	Trusted      bool      // the owner does not share the strangers' cap
	Made         time.Time // by the signer's clock
	Until        time.Time // the last moment at which the caller would accept it
	// Elastic says that Until also depends on a setting, the clock skew. If the setting is raised, a replay
	// comes back with a later Until.
	Elastic bool
}

// A Claimer accepts each Entry once. [Store] says how it refuses.
type Claimer interface {
	Claim(Entry) error
	Release(Entry)
	Seen(owner, value string) bool
}

// A Store is safe for concurrent use.
type Store struct {
	dir    string
	now    func() time.Time
	limits limits
	shards [shardCount]shard

	saving sync.Mutex // held to replace state, and never under a shard's lock
	state  atomic.Pointer[state]

	stop, stopped chan struct{}
	closeOnce     func() error
}

// Open opens or creates the store in dir. The caller sees to it that no other
// process has it open. The store also calls now from a goroutine of its own.
func Open(dir string, now func() time.Time) (*Store, error) {
	return open(dir, now, bootID())
}

func open(dir string, now func() time.Time, boot string) (*Store, error) {
	s := &Store{dir: dir, now: now, limits: defaultLimits, stop: make(chan struct{}), stopped: make(chan struct{})}
	if err := s.load(boot); err != nil {
		for i := range s.shards {
			_ = s.shards[i].close() // err says more
		}
		return nil, err
	}
	s.closeOnce = sync.OnceValue(s.close)
	go s.sweepUntilStopped()
	return s, nil
}

func (s *Store) load(boot string) error {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return unavailable(err)
	}
	files, err := listTables(s.dir)
	if err != nil {
		return err
	}
	st, err := readState(s.dir, len(files) == 0)
	if err != nil {
		return err
	}
	// The page cache outlives a process, but not the kernel.
	lost := !st.Clean && (boot == "" || boot != st.Boot)
	for _, f := range files {
		t, err := loadTable(f, lost)
		if err != nil {
			return err
		}
		s.shards[f.shard].tables = append(s.shards[f.shard].tables, t)
	}
	st.start(s.now().Unix(), boot, lost)
	return s.write(st)
}

// Close makes all claims durable. Later claims fail.
func (s *Store) Close() error { return s.closeOnce() }

func (s *Store) close() error {
	close(s.stop)
	<-s.stopped
	var err error
	for i := range s.shards {
		err = errors.Join(err, s.shards[i].close())
	}
	if err := errors.Join(err, statefile.SyncDir(filepath.Join(s.dir, stateName))); err != nil {
		return unavailable(err)
	}
	return s.save(func(st *state) { st.Clean = true })
}

// Claim records e, unless it was or may have been claimed before
// (fault.ReplayDetected), a cap is reached (fault.RateLimited) or it cannot be
// written (fault.StoreUnavailable).
func (s *Store) Claim(e Entry) error {
	now := s.now()
	switch {
	case e.Until.Unix() < now.Unix():
		return fault.ReplayDetected.Errorf("the message is too old to be told from a replay")
	case e.Until.Sub(now) > maxLifetime:
		return fault.RateLimited.Errorf("the replay store keeps nothing for longer than %s", maxLifetime)
	}
	if err := s.noteLead(e.Made.Unix() - now.Unix()); err != nil {
		return err
	}
	r := s.recordOf(e)
	index := r.id % shardCount
	sh := &s.shards[index]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.closed {
		return unavailable(os.ErrClosed)
	}
	if sh.tableOf(r.id) != nil {
		return fault.ReplayDetected.Errorf("the message was seen before")
	}
	// A sweep updates the state before it takes this lock to drop a table.
	if err := s.state.Load().checkRemembered(e); err != nil {
		return err
	}
	if err := sh.checkRoom(r, s.limits); err != nil {
		return err
	}
	return sh.add(r, tableFile{s.dir, index, deadlineFor(e.Until.Unix(), now.Unix())})
}

// noteLead stores how far ahead of our clock an entry has been dated. The stored bound doubles each time, so
// few claims wait for the disk.
func (s *Store) noteLead(seconds int64) error {
	if seconds <= s.state.Load().Lead {
		return nil
	}
	return s.save(func(st *state) { st.Lead = max(st.Lead, seconds, 2*min(st.Lead, seconds)) })
}

// Seen reports whether a claim is on record. It lets a caller turn a replay
// away cheaply; only Claim can accept.
func (s *Store) Seen(owner, value string) bool {
	id := s.hash('v', owner, value)
	sh := &s.shards[id%shardCount]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	return sh.tableOf(id) != nil
}

// Release undoes a successful Claim of e. The caller must have made that claim, and not acted on it. The
// entry still counts against its cap, but only once, however often it is claimed again.
func (s *Store) Release(e Entry) {
	r := s.recordOf(e)
	r.flags |= flagReleased
	sh := &s.shards[r.id%shardCount]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if t := sh.tableOf(r.id); t != nil {
		_ = t.write(r) // on failure the claim stands, which is safe
	}
}

func (s *Store) recordOf(e Entry) record {
	if e.Tenant != "" {
		e.Owner = e.Tenant + "\x00" + e.Owner
	}
	r := record{id: s.hash('v', e.Owner, e.Value), mark: e.Until.Unix()}
	if e.Trusted {
		r.owner, r.flags = s.hash('t', e.Owner, ""), flagTrusted
	} else {
		r.owner = s.hash('s', e.Owner, "")
	}
	if e.Elastic {
		r.mark, r.flags = e.Made.Unix(), r.flags|flagElastic
	}
	return r
}

// hash is never 0. It is keyed, so that nobody can aim at another's entry, at
// one shard or at one slot of a table.
func (s *Store) hash(domain byte, owner, value string) uint64 {
	b := append(make([]byte, 0, 256), s.state.Load().Key[:]...)
	b = binary.AppendUvarint(append(b, domain), uint64(len(owner)))
	sum := sha256.Sum256(append(append(b, owner...), value...))
	return max(1, binary.LittleEndian.Uint64(sum[:]))
}

func unavailable(err error) error {
	return fault.StoreUnavailable.Errorf("replay store: %w", err)
}
