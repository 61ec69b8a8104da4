package reload

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
)

// A new call is decided only if the last sync is at most maxAge old. An open call
// may go on for maxOpenAge, so that it survives a short outage.
const maxAge, maxOpenAge = time.Second, 3 * time.Second

// A replica is the state of a Loader whose store is Redis.
type replica struct {
	peers  *trust.SharedPeers
	logger hclog.Logger
	// behind is set while the peers in force may differ from the shared ones. Sync fails then.
	behind atomic.Bool
	// syncedAt is when the last successful Sync began, in Unix nanoseconds.
	syncedAt atomic.Int64

	syncs store.Coalescer
	// applied is the store's count of changes when they were last put in force. Only sync uses it.
	applied uint64
}

func openReplica(opts Options) (r *replica, err error) {
	r = &replica{logger: opts.Logger}
	r.behind.Store(true)
	r.peers, err = trust.OpenSharedPeers(opts.Home, opts.DB, opts.Self(), func() { r.behind.Store(true) })
	return r, err
}

// mergeAndRead merges the home's files with the shared peers, and then calls read.
func (r *replica) mergeAndRead(cfg *config.Config, read func() (*trust.Snapshot, error)) (snapshot *trust.Snapshot, err error) {
	// The flag is cleared first, so that a change which arrives meanwhile is not missed.
	wasBehind := r.behind.Swap(false)
	overruled, err := r.peers.Merge(cfg)
	if len(overruled) > 0 {
		r.logger.Warn("another replica's change or removal stands; to undo it, run `parley peer add` while the daemon runs", "peers", overruled)
	}
	if err == nil {
		snapshot, err = read()
	}
	if err != nil && (wasBehind || errors.Is(err, fault.StoreUnavailable)) {
		r.behind.Store(true)
	}
	return snapshot, err
}

// olderThan uses the wall clock, which also counts the time that a laptop was asleep.
func (r *replica) olderThan(age time.Duration) bool {
	return r != nil && time.Duration(time.Now().UnixNano()-r.syncedAt.Load()).Abs() > age
}

// Sync implements [trust.Replicas].
func (l *Loader) Sync() error {
	if l.replica == nil {
		return nil
	}
	return l.replica.syncs.Do(l.sync) // so that a flood of calls cannot queue up one reload each
}

func (l *Loader) sync() error {
	r, began := l.replica, time.Now()
	if err := l.opts.DB.Sync(); err != nil {
		return err
	}
	if changes := l.opts.DB.Changes(); changes != r.applied || r.behind.Load() {
		if err := l.applyChanges(); err != nil {
			return err
		}
		r.applied = changes
	}
	r.syncedAt.Store(began.UnixNano())
	return nil
}

// applyChanges puts in force what other replicas have written.
func (l *Loader) applyChanges() error {
	l.mu.Lock() // a reload that is under way may have cleared behind, and installed nothing yet
	defer l.mu.Unlock()
	if !l.replica.behind.Load() {
		l.opts.Trust.Recheck() // the peers are the same, but something may have been revoked
		return nil
	}
	err := l.reload()
	if l.replica.behind.Load() {
		return fault.StoreUnavailable.Errorf("the peers that replicas share cannot be put in force: %v", err)
	}
	return nil
}

// EnsureRecent implements [trust.Replicas].
func (l *Loader) EnsureRecent() error {
	if l.replica.olderThan(maxAge) {
		return l.Sync()
	}
	return nil
}

// CheckRecent implements [trust.Replicas].
func (l *Loader) CheckRecent() error {
	if l.replica.olderThan(maxOpenAge) {
		return fault.StoreUnavailable.Errorf("what other replicas revoked has been unknown for over %s", maxOpenAge)
	}
	return nil
}
