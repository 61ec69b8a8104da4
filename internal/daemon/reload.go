package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/trust"
)

const (
	tick            = time.Second
	checkpointEvery = 5  // ticks
	sweepEvery      = 60 // ticks

	quietTime     = 100 * time.Millisecond
	maxQuietWaits = 3
)

// Reload reads the configuration and the peers again. A bad file leaves its old
// content in force, and the status says why. What the other files take away is
// applied all the same.
func (d *Daemon) Reload() error {
	d.changing.Lock()
	defer d.changing.Unlock()
	return d.reload()
}

func (d *Daemon) reload() error {
	// The stamp comes first, so that a file that changes while we read is read again.
	old := d.self.Trust.Load()
	d.stamp = d.stampFiles(old.Config)
	cfg, errConfig := d.rereadConfig(old.Config)
	if d.badConfig = errConfig != nil; d.badConfig {
		cfg = old.Config
	}
	snapshot, err := d.readTrust(cfg)
	if err != nil {
		snapshot = d.readRemovals(old, cfg)
	}
	if snapshot != nil {
		d.install(snapshot)
		d.report("settings change", d.needsRestart(snapshot.Config))
	}
	err = cmp.Or(err, errConfig, cfg.Outdated)
	d.report("reload", err)
	if err == nil {
		d.opts.Logger.Info("reloaded")
		d.warnOfConfig(cfg)
	}
	return err
}

// readRemovals returns the trust to put in force when cfg conflicts with the
// home's files or one of them cannot be read. It returns nil if the old trust must stay.
func (d *Daemon) readRemovals(old *trust.Snapshot, cfg *config.Config) *trust.Snapshot {
	for _, narrowed := range old.NarrowedConfigs(cfg) { // perhaps only the new configuration is at fault
		if snapshot, err := d.readTrust(narrowed); err == nil {
			return snapshot
		}
	}
	if d.replica != nil && d.replica.behind.Load() {
		return nil // no call is admitted until the shared peers are in force
	}
	snapshot, _ := old.Narrowed(d.opts.Home, cfg, d.self.Current().AID) // the status has the cause
	return snapshot
}

// rereadConfig refuses a file that has gone, or is empty, as `command > file`
// leaves it for a while. The defaults would take its place, and under them
// `call` opens every path.
func (d *Daemon) rereadConfig(old *config.Config) (*config.Config, error) {
	cfg, err := d.opts.reloadConfig(old)
	if err == nil && len(cfg.Files) == 0 && len(old.Files) > 0 {
		return nil, fault.ConfigInvalid.Errorf("%s is gone", old.Files[0]).
			WithRemedy("Put it back, or restart the daemon to run on the defaults.")
	}
	if err == nil && cfg.Empty && !old.Empty {
		return nil, fault.ConfigInvalid.Errorf("%s is empty", cfg.Files[0]).
			WithRemedy("Write the settings in it, or restart the daemon to run on the defaults.")
	}
	if err == nil && cfg.Routes != nil && len(cfg.Routes) == 0 && len(old.Routes) > 0 {
		return nil, fault.ConfigInvalid.Errorf("`routes` has become empty").
			WithRemedy("Write the routes under it, or remove the key to let `call` reach every path.")
	}
	return cfg, err
}

// awaitQuiet gives whoever is writing the files a moment to finish. The first
// half of a YAML file is often valid.
func (d *Daemon) awaitQuiet() {
	d.changing.Lock()
	was := d.stamp
	d.changing.Unlock()
	for range maxQuietWaits {
		stamp := d.stampFiles(d.self.Trust.Load().Config)
		if stamp == was {
			return
		}
		was = stamp
		time.Sleep(quietTime)
	}
}

// reloadIfChanged leaves a failure to the status. The caller holds d.changing.
func (d *Daemon) reloadIfChanged() {
	cfg := d.self.Trust.Load().Config
	changed := d.stampFiles(cfg) != d.stamp
	if !changed && d.badConfig {
		// What it lacks may be a file that the old one does not name.
		_, err := d.rereadConfig(cfg)
		changed = err == nil
	}
	if changed {
		_ = d.reload()
	}
}

// edit changes the peers on disk, and then in force.
func (d *Daemon) edit(edit trust.Edit) (*trust.Snapshot, error) {
	if d.replica != nil {
		if err := d.self.Store.Sync(); err != nil {
			return nil, err
		}
		edit = d.replica.roster.Sharing(edit)
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	d.reloadIfChanged()
	cfg := d.self.Trust.Load().Config
	snapshot, err := trust.Apply(d.opts.Home, cfg, d.self.Current().AID, edit)
	if err != nil {
		return nil, err
	}
	if snapshot != nil {
		d.install(snapshot)
		d.shareFiles()
	}
	// The edit may have ended a conflict, or removed a peer from files that still have one.
	if snapshot == nil || d.hasProblem("reload") {
		_ = d.reload() // the status reports a failure
	}
	return snapshot, err
}

func (d *Daemon) install(s *trust.Snapshot) {
	d.self.Trust.Store(s)
	d.outbound.TrustChanged()
	d.commands.Keep(s.Config.Routes)
	err := d.self.TrustChanged()
	if d.report("revocation", err); err != nil && d.replica != nil {
		d.replica.behind.Store(true) // so that it is tried again
	}
}

// needsRestart names the settings that have changed and are read only at the start.
func (d *Daemon) needsRestart(cfg *config.Config) error {
	was := d.first
	var changed []string
	for key, same := range map[string]bool{
		"name":             cfg.Name == was.Name,
		"aip":              cfg.AIP == was.AIP,
		"listen":           cfg.Listen == was.Listen,
		"url":              cfg.URL == was.URL,
		"tls":              cfg.TLS.Off == was.TLS.Off,
		"http3":            cfg.HTTP3 == was.HTTP3,
		"p2p":              reflect.DeepEqual(cfg.P2P, was.P2P),
		"store":            cfg.Store == was.Store,
		"forward_auth":     reflect.DeepEqual(cfg.ForwardAuth, was.ForwardAuth),
		"monitor":          cfg.Monitor == was.Monitor,
		"limits.log":       cfg.Limits.Log == was.Limits.Log,
		"limits.strangers": cfg.Limits.Strangers == was.Limits.Strangers,
		"socket.path":      cfg.Socket.Path == was.Socket.Path,
		"socket.mode":      cfg.Socket.FileMode() == was.Socket.FileMode(),
		"socket.group":     reflect.DeepEqual(cfg.Socket.Group, was.Socket.Group),
	} {
		if !same {
			changed = append(changed, key)
		}
	}
	if changed == nil {
		return nil
	}
	slices.Sort(changed)
	return fault.ConfigInvalid.Errorf("the change to %s is not in force, since it needs a restart", strings.Join(changed, ", ")).
		WithRemedy("Restart the daemon.")
}

// stampFiles returns text that changes when a file that we read does, also by
// the swap of a symbolic link.
func (d *Daemon) stampFiles(cfg *config.Config) string {
	var stamp strings.Builder
	for _, path := range append([]string{d.opts.Home.PeersFile(), d.opts.Home.SuccessorsFile(), d.opts.Home.ConfigFile()}, cfg.Files...) {
		if info, err := os.Stat(path); err == nil {
			target, _ := filepath.EvalSymlinks(path) // some tools give every file the same time
			fmt.Fprintln(&stamp, path, target, info.Size(), info.ModTime().UnixNano(), info.Mode())
		}
	}
	return stamp.String()
}

// ticks counts from 1, once each tick, until the daemon stops.
func (d *Daemon) ticks(yield func(int) bool) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n := 1; ; n++ {
		select {
		case <-d.stopping.Done():
			return
		case <-ticker.C:
		}
		if !yield(n) {
			return
		}
	}
}

// retryNotices tells peers of the revocations that they have missed. Rounds may
// overlap, so that a peer which does not answer delays no other.
func (d *Daemon) retryNotices() {
	for range d.ticks {
		d.background.Go(func() { d.report("revocation notices", d.tokens.RetryNotices(d.stopping)) })
	}
}

// maintain does the work that no request prompts.
func (d *Daemon) maintain() {
	for n := range d.ticks {
		d.awaitQuiet()
		d.changing.Lock()
		d.reloadIfChanged()
		d.changing.Unlock()
		d.report("certificate", d.self.CheckCertificate())
		if n%checkpointEvery == 0 {
			d.report("decision log", d.log.Checkpoint())
		}
		d.tendAttestations()
		d.self.Issuers.Refresh(d.self.Trust.Load())
		d.self.Trust.Recheck()
		d.commands.Sweep()
		if n%sweepEvery == 0 {
			d.inbound.Sweep()
			d.tidy()
			d.report("sweep", errors.Join(d.self.Sweep(), d.tokens.Sweep(), d.owners.Sweep()))
		}
	}
}
