package daemon

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/redisreplay"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
)

const syncsPerTick = 5

// A replica is what a daemon has when its store is Redis.
type replica struct {
	redis  *redisstore.Redis
	roster *trust.Roster
	// behind is set while the peers in force may not be the shared ones. No call is admitted then.
	behind atomic.Bool
}

// joinReplicas shares db, if the configuration names a Redis, and returns where
// replay records go.
func (d *Daemon) joinReplicas(id *keystore.Identity, db *store.DB, local *replay.Store) (replay.Claimer, error) {
	if d.first.Store.Address == "" {
		return local, nil
	}
	secret, err := id.Derive([]byte("parley replicas"))
	if err != nil {
		return nil, err
	}
	r := &replica{}
	if r.redis, err = redisstore.Open(redisstore.Options{
		Server: d.first.Store, Roots: d.first.Roots, Secret: secret.Seed(), Now: d.opts.Now,
	}); err != nil {
		return nil, err
	}
	d.onRelease(r.redis.Close)
	db.Share(redisstore.NewRows(r.redis, func(n int) {
		d.opts.Logger.Error("deleted rows that no replica wrote; find out who can write to Redis", "rows", n)
	}), d.settle)
	r.behind.Store(true)
	if r.roster, err = trust.OpenRoster(d.opts.Home, db, id.AID, func() { r.behind.Store(true) }); err != nil {
		return nil, err
	}
	d.replica = r
	return redisreplay.Open(redisreplay.Options{
		Redis: r.redis, DB: db, Strangers: local, Now: d.opts.Now, MaxSkew: config.MaxClockSkew,
		Skew: func() time.Duration { return time.Duration(d.self.Trust.Load().Config.ClockSkew) },
	})
}

// settle puts in force what a sync has brought.
func (d *Daemon) settle(changed bool) error {
	behind := &d.replica.behind
	if !changed && !behind.Load() {
		return nil
	}
	d.changing.Lock() // a reload that is under way may have cleared behind, and installed nothing yet
	defer d.changing.Unlock()
	if !behind.Load() {
		d.self.Trust.Recheck()
		return nil
	}
	err := d.reload()
	if behind.Load() {
		return fault.StoreUnavailable.Errorf("the peers that replicas share cannot be put in force: %v", err)
	}
	return nil
}

// readTrust is [trust.Read], after a replica has merged its files with the
// others'. The caller holds d.changing.
func (d *Daemon) readTrust(cfg *config.Config) (*trust.Snapshot, error) {
	r, aid := d.replica, d.self.Current().AID
	if r == nil {
		return trust.Read(d.opts.Home, cfg, aid)
	}
	// Cleared first, so that a change which arrives meanwhile is not missed.
	wasBehind := r.behind.Swap(false)
	overruled, err := r.roster.Merge(cfg)
	if len(overruled) > 0 {
		d.opts.Logger.Warn("another replica's change or removal stands; to undo it, run `parley peer add` while the daemon runs", "peers", overruled)
	}
	var snapshot *trust.Snapshot
	if err == nil {
		snapshot, err = trust.Read(d.opts.Home, cfg, aid)
	}
	if err != nil && (wasBehind || errors.Is(err, fault.StoreUnavailable)) {
		r.behind.Store(true)
	}
	return snapshot, err
}

// followReplicas runs apart from maintain, which a silent server must not hold up.
func (d *Daemon) followReplicas() {
	for n := 1; d.replica != nil; n++ {
		select {
		case <-d.stopping.Done():
			return
		case <-time.After(tick / syncsPerTick):
		}
		if n%syncsPerTick == 0 {
			d.checkReplicas()
		} else {
			_ = d.self.Store.Sync() // the check reports what lasts
		}
	}
}

// checkReplicas syncs, and tells the status whether Redis takes writes.
func (d *Daemon) checkReplicas() {
	if d.replica == nil {
		return
	}
	_, err := d.replica.redis.Epoch()
	if err == nil {
		err = d.self.Store.Sync()
	}
	d.report("store", err)
}

// checkAlone refuses a change of keys that other replicas would not make.
func checkAlone(cfg *config.Config) error {
	if cfg.Store.Address != "" {
		return fault.NotWithReplicas.Errorf("the root key cannot be rotated while `store` names a Redis")
	}
	return nil
}

// shareFiles follows a change that the daemon made to them. The caller holds d.changing.
func (d *Daemon) shareFiles() {
	if d.replica != nil {
		_ = d.reload() // a failure is in the status, and is tried again
	}
}
