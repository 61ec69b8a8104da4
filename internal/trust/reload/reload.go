// Package reload keeps the trust in force up to date. It reads the home's files when
// they change, applies edits from the socket, and merges what other replicas wrote.
//
// Start with [Loader.Reload].
package reload

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/manifest"
)

// The files must stay unchanged for quietTime before they are read, up to maxQuietWaits times.
const quietTime, maxQuietWaits = 100 * time.Millisecond, 3

// Options are what a Loader needs. Only DB may be left out.
type Options struct {
	Home home.Dir
	// Trust and Stamp are the results of [Read].
	Trust *trust.Current
	Stamp string
	// Self returns our AID, which no peer may have.
	Self       func() identity.AID
	ReadConfig func(inForce *config.Config) (*config.Config, error)
	// DB holds the peers that replicas share, if it is shared.
	DB     *store.DB
	Logger hclog.Logger
	// Installed is called with each Snapshot that has been put in force. If it fails,
	// a replica refuses calls until a later attempt succeeds.
	Installed func(*trust.Snapshot) error
	// Reloaded is told the outcome of each reload.
	Reloaded func(*config.Config, error)
}

// A Loader makes every change to the trust in force, one at a time. It is safe for concurrent use.
type Loader struct {
	opts    Options
	replica *replica // nil without Redis

	mu sync.Mutex
	// stamp describes the files as they were last read.
	stamp string
	// failed says that the last reload failed, and badConfig that the configuration was the cause.
	failed, badConfig bool
}

// Read returns the trust to start with, and a stamp of the files that it was read from.
func Read(dir home.Dir, cfg *config.Config, self identity.AID) (_ *trust.Current, stamp string, _ error) {
	stamp = stampFiles(dir, cfg)
	snapshot, err := trust.Read(dir, cfg, self)
	return trust.NewCurrent(snapshot), stamp, err
}

// New returns a Loader. It reads no file until one of its methods is called.
func New(opts Options) (l *Loader, err error) {
	l = &Loader{opts: opts, stamp: opts.Stamp}
	if opts.DB != nil && opts.DB.Shared() {
		l.replica, err = openReplica(opts)
	}
	return l, err
}

// Reload reads the configuration and the peers again. If a file is invalid, its
// old content stays in force. Removals in the valid files still apply.
func (l *Loader) Reload() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reload()
}

// reload, like every unexported method that changes the trust, needs l.mu.
func (l *Loader) reload() error {
	// The stamp comes first, so that a file that changes while we read is read again.
	old := l.opts.Trust.Load()
	l.stamp = stampFiles(l.opts.Home, old.Config)
	cfg, errConfig := l.readConfig(old.Config)
	l.badConfig = errConfig != nil
	if l.badConfig {
		cfg = old.Config
	}
	snapshot, err := l.readTrust(cfg)
	if err != nil {
		snapshot = l.readRemovals(old, cfg)
	}
	if snapshot != nil {
		l.install(snapshot)
	}
	err = cmp.Or(err, errConfig, cfg.Outdated)
	l.failed = err != nil
	l.opts.Reloaded(cfg, err)
	return err
}

func (l *Loader) readTrust(cfg *config.Config) (*trust.Snapshot, error) {
	read := func() (*trust.Snapshot, error) { return trust.Read(l.opts.Home, cfg, l.opts.Self()) }
	if l.replica == nil {
		return read()
	}
	return l.replica.mergeAndRead(cfg, read)
}

// readRemovals returns the trust to put in force when cfg conflicts with the
// home's files or one of them cannot be read. It returns nil if the old trust must stay.
func (l *Loader) readRemovals(old *trust.Snapshot, cfg *config.Config) *trust.Snapshot {
	for _, narrowed := range trust.NarrowedConfigs(old, cfg) { // perhaps only the new configuration is at fault
		if snapshot, err := l.readTrust(narrowed); err == nil {
			return snapshot
		}
	}
	if l.replica != nil && l.replica.behind.Load() {
		return nil // no call is admitted until the shared peers are in force
	}
	snapshot, _ := trust.In(l.opts.Home).Narrowed(old, cfg, l.opts.Self()) // reload reports the cause
	return snapshot
}

// readConfig refuses a file that is gone or empty, as `command > file` leaves it for
// a moment. The defaults would take its place, and under them `call` opens every path.
func (l *Loader) readConfig(old *config.Config) (*config.Config, error) {
	switch cfg, err := l.opts.ReadConfig(old); {
	case err != nil:
		return nil, err
	case len(cfg.Files) == 0 && len(old.Files) > 0:
		return nil, fault.ConfigInvalid.Errorf("%s is gone", old.Files[0]).
			WithRemedy("Put it back, or restart the daemon to run on the defaults.")
	case cfg.Empty && !old.Empty:
		return nil, fault.ConfigInvalid.Errorf("%s is empty", cfg.Files[0]).
			WithRemedy("Write the settings in it, or restart the daemon to run on the defaults.")
	case cfg.Routes != nil && len(cfg.Routes) == 0 && len(old.Routes) > 0:
		return nil, fault.ConfigInvalid.Errorf("`routes` has become empty").
			WithRemedy("Write the routes under it, or remove the key to let `call` reach every path.")
	default:
		return cfg, nil
	}
}

func (l *Loader) install(s *trust.Snapshot) {
	l.opts.Trust.Store(s)
	if err := l.opts.Installed(s); err != nil && l.replica != nil {
		l.replica.behind.Store(true)
	}
}

// Poll reloads if a file has changed. It first gives the writer a moment to
// finish, because the first half of a YAML file is often valid.
func (l *Loader) Poll() {
	l.mu.Lock()
	previous := l.stamp
	l.mu.Unlock()
	for range maxQuietWaits {
		stamp := stampFiles(l.opts.Home, l.opts.Trust.Load().Config)
		if stamp == previous {
			break
		}
		previous = stamp
		time.Sleep(quietTime)
	}
	l.Exclusively(l.reloadIfChanged)
}

// Exclusively runs f while no reload or edit is under way.
func (l *Loader) Exclusively(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

func (l *Loader) reloadIfChanged() {
	cfg := l.opts.Trust.Load().Config
	changed := stampFiles(l.opts.Home, cfg) != l.stamp
	if !changed && l.badConfig {
		// The new configuration may name a file that was missing. We do not watch that file, so try again.
		_, err := l.readConfig(cfg)
		changed = err == nil
	}
	if changed {
		_ = l.reload() // Reloaded is told of a failure
	}
}

// Edit changes the peers on disk and puts the result in force. It returns what [trust.Apply] does.
func (l *Loader) Edit(edit trust.Edit) (*trust.Snapshot, error) {
	if l.replica != nil {
		if err := l.Sync(); err != nil {
			return nil, err
		}
		edit = l.replica.peers.Sharing(edit)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reloadIfChanged()
	snapshot, err := trust.Apply(l.opts.Home, l.opts.Trust.Load().Config, l.opts.Self(), edit)
	if err != nil {
		return nil, err
	}
	if snapshot != nil {
		l.install(snapshot)
	}
	// A replica reloads to merge the change with the shared peers. Any daemon reloads if
	// the files had a conflict, because the edit may have ended it.
	if l.replica != nil || snapshot == nil || l.failed {
		_ = l.reload()
	}
	return snapshot, nil
}

// Follow pins the key of a verified Manifest in place of the peer's key that it succeeds,
// if there is one. It calls record with the outcome before the new key is in force.
func (l *Loader) Follow(m *manifest.Manifest, record func(*trust.Rotation, error)) {
	if l.opts.Trust.Load().Rotation(m) == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reloadIfChanged()
	snapshot := l.opts.Trust.Load()
	rotation := snapshot.Rotation(m)
	if rotation == nil {
		return
	}
	next, err := trust.In(l.opts.Home).Follow(snapshot, l.opts.Self(), rotation)
	record(rotation, err)
	if err != nil {
		return
	}
	l.install(next)
	if l.replica != nil {
		_ = l.reload() // which shares the rotation
	}
}

// stampFiles returns text that changes whenever a file that the trust is read from
// does, including by the swap of a symbolic link.
func stampFiles(dir home.Dir, cfg *config.Config) string {
	var stamp strings.Builder
	for _, path := range append([]string{dir.PeersFile(), dir.SuccessorsFile(), dir.ConfigFile()}, cfg.Files...) {
		if info, err := os.Stat(path); err == nil {
			target, _ := filepath.EvalSymlinks(path) // some tools give every file the same time
			fmt.Fprintln(&stamp, path, target, info.Size(), info.ModTime().UnixNano(), info.Mode())
		}
	}
	return stamp.String()
}
