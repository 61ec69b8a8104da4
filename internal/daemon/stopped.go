package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"os"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/control/apiserver"
	"github.com/parley-agents/parley/internal/control/doctor"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/localapi"
)

// Stopped answers from a home's files what a running daemon would answer on
// its socket. Its methods are those of [localapi.Client].
type Stopped Options

// Identity has an endpoint only if the configuration fixes one.
func (s Stopped) Identity(context.Context) (*localapi.Identity, error) {
	cfg, err := Options(s).LoadConfig()
	if err != nil {
		return nil, err
	}
	id, err := keystore.In(s.Home).PublicIdentity()
	if err != nil {
		return nil, err
	}
	if err := rename(id, cfg); err != nil {
		return nil, err
	}
	public, _ := publicOrigin(cfg, cfg.Listen)
	described := describe(id, public)
	described.Endpoints = withMultiaddrs(described.Endpoints, cfg, s.multiaddrs(cfg))
	return &described, nil
}

// load returns the configuration and our AID, which is zero in a new home.
func (s Stopped) load() (*config.Config, identity.AID, error) {
	cfg, err := Options(s).LoadConfig()
	if err != nil {
		return nil, identity.AID{}, err
	}
	id, err := keystore.In(s.Home).PublicIdentity()
	if errors.Is(err, fault.NoIdentity) {
		return cfg, identity.AID{}, nil
	} else if err != nil {
		return nil, identity.AID{}, err
	}
	return cfg, id.AID, nil
}

// Snapshot reads and checks all that a daemon would at its start.
func (s Stopped) Snapshot() (*trust.Snapshot, error) {
	cfg, aid, err := s.load()
	if err != nil {
		return nil, err
	}
	return trust.Read(s.Home, cfg, aid)
}

// Peers is [localapi.Client.Peers].
func (s Stopped) Peers(context.Context) ([]localapi.Peer, error) {
	snapshot, err := s.Snapshot()
	if err != nil {
		return nil, err
	}
	return apiserver.DescribePeers(snapshot), nil
}

// PutPeer is [localapi.Client.PutPeer].
func (s Stopped) PutPeer(_ context.Context, peer localapi.Peer) (*localapi.Peer, error) {
	snapshot, err := s.apply(trust.Put(apiserver.PeerEntry(peer)))
	if err != nil {
		return nil, err
	}
	return apiserver.DescribePeer(snapshot.ByName(peer.Name)), nil
}

// RemovePeer is [localapi.Client.RemovePeer].
func (s Stopped) RemovePeer(_ context.Context, name string) error {
	_, err := s.apply(trust.Remove(name))
	return err
}

func (s Stopped) apply(edit trust.Edit) (*trust.Snapshot, error) {
	cfg, aid, err := s.load()
	if err != nil {
		return nil, err
	}
	return trust.Apply(s.Home, cfg, aid, edit)
}

// ShowToken is [localapi.Client.ShowToken]. It needs no identity, and knows of no revocation.
func (s Stopped) ShowToken(_ context.Context, asked localapi.TokenAudit) (*localapi.Token, error) {
	snapshot, err := s.Snapshot()
	if err != nil {
		return nil, err
	}
	me, err := keystore.In(s.Home).PublicIdentity()
	if err == nil {
		err = rename(me, snapshot.Config)
	}
	if err != nil && !errors.Is(err, fault.NoIdentity) {
		return nil, err
	}
	return apiserver.ShowToken(asked, resolve.Archive(s.Home.ArchiveDir()), time.Now(), me, snapshot, nil)
}

// Explain is [localapi.Client.Explain]. It needs no identity, and fetches nothing.
func (s Stopped) Explain(_ context.Context, saved localapi.SavedRequest) (*localapi.Explanation, error) {
	snapshot, err := s.Snapshot()
	if err != nil {
		return nil, err
	}
	return apiserver.ExplainOffline(saved, snapshot, time.Now())
}

// Log is [localapi.Client.Log].
func (s Stopped) Log(ctx context.Context, last int, follow bool) iter.Seq2[localapi.Decision, error] {
	return func(yield func(localapi.Decision, error) bool) {
		// A mistyped home must not look like one in which nothing has happened.
		if _, err := os.Stat(s.Home.LogFile()); err != nil && !follow {
			if _, err := keystore.In(s.Home).PublicIdentity(); errors.Is(err, fault.NoIdentity) {
				yield(localapi.Decision{}, err)
				return
			}
		}
		enough := errors.New("enough")
		err := audit.Read(ctx, s.Home.LogFile(), last, follow, func(line []byte) error {
			var d localapi.Decision
			if err := json.Unmarshal(line, &d); err != nil {
				return fault.StateDamaged.Errorf("%s: %w", s.Home.LogFile(), err)
			}
			if !yield(d, nil) {
				return enough
			}
			return nil
		})
		if err != nil && !errors.Is(err, enough) {
			yield(localapi.Decision{}, err)
		}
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

// multiaddrs returns our libp2p addresses, or nil if the key is in a TPM that does not answer.
func (s Stopped) multiaddrs(cfg *config.Config) []p2paddr.Addr {
	if cfg.P2P == nil {
		return nil
	}
	id, err := keystore.In(s.Home).Identity()
	if err != nil {
		return nil
	}
	addrs, _ := p2p.AddressesOf(p2p.Settings(*cfg.P2P), id.Derive)
	return addrs
}

// Doctor is [localapi.Client.Doctor], as far as that needs no daemon.
func (s Stopped) Doctor(ctx context.Context) (*localapi.Diagnosis, error) {
	p := doctor.Sidecar{Home: s.Home, Now: time.Now, Stopped: fault.DaemonNotRunning.Errorf("no daemon runs in %s", s.Home)}
	p.Identity, p.KeyErr = keystore.In(s.Home).Identity()
	p.Trust, p.ConfigErr = s.Snapshot()
	if p.KeyErr != nil && fault.CodeOf(p.ConfigErr) == fault.CodeOf(p.KeyErr) {
		p.ConfigErr = nil // it is the same fault, so it is reported once
	}
	return new(doctor.Examine(ctx, p)), nil
}
