package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/parley-agents/parley/internal/control/apiserver"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
)

// rotate replaces our root key. The new one signs all that it must before it is
// stored or used, so a key that does not work replaces nothing.
func (d *Daemon) rotate(ctx context.Context, spec keystore.KeySpec) error {
	if err := checkAlone(d.first); err != nil {
		return err
	}
	d.rotating.Lock()
	defer d.rotating.Unlock()
	var next *self.Generation
	err := keystore.In(d.opts.Home).Rotate(spec, d.opts.Now(), func(id *keystore.Identity) error {
		next = d.self.NewGeneration(id)
		return next.Renew(ctx)
	})
	if err != nil {
		return err
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	d.self.Become(next)
	d.opts.Logger.Info("rotated the root key", "aid", next.AID)
	d.log.Record(audit.Entry{Event: audit.EventRotation, Direction: audit.Out, Caller: next.AID.String()}, nil)
	d.report("revocation", d.self.TrustChanged()) // it may have, while the new key was signing
	return nil
}

// follow pins the key of a verified Manifest in place of the peer's that it succeeds.
func (d *Daemon) follow(m *manifest.Manifest) {
	if d.self.Trust.Load().Rotation(m) == nil {
		return
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	d.reloadIfChanged()
	snapshot := d.self.Trust.Load()
	rotation := snapshot.Rotation(m)
	if rotation == nil {
		return
	}
	next, err := snapshot.Follow(d.opts.Home, d.self.Current().AID, rotation)
	d.log.Record(audit.Entry{Event: audit.EventRotation, Direction: audit.In, Peer: rotation.Peer.Entry.Name, Caller: m.AID.String()}, err)
	if err == nil {
		d.install(next)
		d.shareFiles()
		d.opts.Logger.Info("followed a peer to its new key", "peer", rotation.Peer.Entry.Name, "from", rotation.Peer.AID, "to", m.AID)
	}
}

// RotateRoot is [localapi.Client.RotateRoot]. Peers follow when they next shake hands.
func (s Stopped) RotateRoot(ctx context.Context, key localapi.RootKey) (*localapi.Rotated, error) {
	if _, err := s.Identity(ctx); err != nil {
		return nil, err
	}
	cfg, err := Options(s).LoadConfig()
	if err == nil {
		err = checkAlone(cfg)
	}
	if err != nil {
		return nil, err
	}
	lock, err := s.Home.LockDaemon()
	if err != nil {
		return nil, err
	}
	err = keystore.In(s.Home).Rotate(apiserver.KeySpec(key), time.Now(), func(id *keystore.Identity) error {
		_, err := id.Root.Sign([]byte("parley: does this key work?"))
		return err
	})
	if err := errors.Join(err, lock.Close()); err != nil {
		return nil, err
	}
	id, err := s.Identity(ctx)
	if err != nil {
		return nil, err
	}
	return &localapi.Rotated{Identity: *id, Told: []string{}, Unreached: []string{}}, nil
}
