package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
)

// A rootKey keeps all that our root key signs up to date, and rotates that key.
type rootKey struct {
	opts Options
	// start is the configuration that the daemon started with.
	start      *config.Config
	keys       *keystore.Current
	trust      *trust.Current
	tcts       *tct.Issuer
	loader     *reload.Loader
	applyTrust func(*trust.Snapshot) error
	log        audit.Recorder

	rotating sync.Mutex
}

// renew signs, with the given keys, whatever is about to expire, so that no call has to wait for it.
func (r *rootKey) renew(ctx context.Context, own *keystore.Keys) error {
	_, errManifest := r.tcts.Manifests.Published(ctx, own, aitp.Version)
	_, errList := r.tcts.Records.RevocationList(ctx, own, aitp.Version)
	_, errCertificate := own.Certificate(ctx, rootcert.Listener)
	if errCertificate == nil && r.trust.Load().Config.P2P != nil {
		_, errCertificate = own.Certificate(ctx, rootcert.Host)
	}
	_, errKey := own.RequestKey(ctx)
	return errors.Join(errManifest, errList, errCertificate, errKey)
}

// certificate returns the listener's certificate: the configured one, or else one that the root key signed.
func (r *rootKey) certificate(ctx context.Context) (*tls.Certificate, error) {
	if configured := r.trust.Load().Config.Certificate; configured != nil {
		return configured, nil
	}
	return r.keys.Load().Certificate(ctx, rootcert.Listener)
}

// checkCertificate fails if the configured certificate, which we cannot renew, is out of date.
func (r *rootKey) checkCertificate() error {
	cfg, now := r.trust.Load().Config, r.opts.Now()
	if cfg.Certificate == nil || cfg.Certificate.Leaf == nil {
		return nil
	}
	if leaf := cfg.Certificate.Leaf; now.Before(leaf.NotBefore) || now.After(leaf.NotAfter) {
		return fault.ConfigInvalid.Errorf("the certificate %s is valid only from %s to %s",
			cfg.TLS.Cert, leaf.NotBefore.Format(time.RFC3339), leaf.NotAfter.Format(time.RFC3339)).
			WithRemedy("Replace the file, which the daemon then reads by itself, or set the clock.")
	}
	return nil
}

// rotate replaces our root key. The new key signs all that it must before it is
// stored or used, so a key that does not work replaces nothing.
func (r *rootKey) rotate(ctx context.Context, spec keystore.KeySpec) error {
	if err := checkAlone(r.start); err != nil {
		return err
	}
	r.rotating.Lock()
	defer r.rotating.Unlock()
	var next *keystore.Keys
	err := keystore.In(r.opts.Home).Rotate(spec, r.opts.Now(), func(id *keystore.Identity) error {
		id.Name, id.AIP = r.keys.Load().Name, r.keys.Load().AIP // which the configuration may have set
		next = keystore.NewKeys(id, r.opts.Now)
		return r.renew(ctx, next)
	})
	if err != nil {
		return err
	}
	r.loader.Exclusively(func() {
		r.keys.Store(next)
		r.opts.Logger.Info("rotated the root key", "aid", next.AID)
		r.log.Record(audit.Entry{Event: audit.EventRotation, Direction: audit.Out, Caller: next.AID.String()}, nil)
		_ = r.applyTrust(r.trust.Load()) // which reports its own failure
	})
	return nil
}

// checkAlone refuses a change of keys that other replicas would not make.
func checkAlone(cfg *config.Config) error {
	if cfg.Store.Address != "" {
		return fault.NotWithReplicas.Errorf("the root key cannot be rotated while `store` names a Redis")
	}
	return nil
}

// DefaultName returns the machine's name if that is a valid name for a peer, and otherwise "agent".
func DefaultName() string {
	host, _ := os.Hostname()
	name, _, _ := strings.Cut(strings.ToLower(host), ".")
	if origin.CheckName(name) != nil {
		return "agent"
	}
	return name
}

// openIdentity opens the home's identity, and in a new home makes one.
func openIdentity(opts Options, cfg *config.Config) (*keystore.Identity, error) {
	id, err := keystore.In(opts.Home).Identity()
	if errors.Is(err, fault.NoIdentity) {
		if id, err = keystore.In(opts.Home).GenerateIdentity(cmp.Or(cfg.Name, DefaultName()), keystore.KeySpec{}); err == nil {
			opts.Logger.Info("made a new identity", "home", string(opts.Home))
		}
	}
	if err != nil {
		return nil, err
	}
	return id, rename(id, cfg)
}

// rename gives an identity the names that the configuration has for it.
func rename(id *keystore.Identity, cfg *config.Config) error {
	if _, isKey := cfg.AIP.Key(); isKey && cfg.AIP != id.AIP {
		return fault.ConfigInvalid.Errorf("aip: %s is another agent's key", cfg.AIP).WithRemedy("Write an aip:web identifier, or leave `aip` out.")
	}
	id.Name, id.AIP = cmp.Or(cfg.Name, id.Name), cmp.Or(cfg.AIP, id.AIP)
	return nil
}

func describe(id *keystore.Identity, public origin.Origin) localapi.Identity {
	described := localapi.Identity{
		Name: id.Name, AID: id.AID.String(), AIP: id.AIP.String(), JKT: id.AID.Key().Thumbprint(), Key: id.Kind,
		Endpoints: []string{},
	}
	if !public.IsZero() {
		described.Endpoints = append(described.Endpoints, public.String())
	}
	return described
}

// followRotations returns the function that follows a peer to the new key in its Manifest, and logs that.
func followRotations(loader *reload.Loader, log audit.Recorder, logger hclog.Logger) func(*manifest.Manifest) {
	return func(m *manifest.Manifest) {
		loader.Follow(m, func(rotation *trust.Rotation, err error) {
			name := rotation.Peer.Entry.Name
			log.Record(audit.Entry{Event: audit.EventRotation, Direction: audit.In, Peer: name, Caller: m.AID.String()}, err)
			if err == nil {
				logger.Info("followed a peer to its new key", "peer", name, "from", rotation.Peer.AID, "to", m.AID)
			}
		})
	}
}

// logVerdicts returns the function that logs each new verdict on a peer's attestation.
func logVerdicts(life context.Context, trusted *trust.Current, log audit.Recorder) func(identity.AID, attest.Result) {
	return func(subject identity.AID, r attest.Result) {
		if life.Err() != nil {
			return // stopping the daemon cut the fetch short
		}
		entry := audit.Entry{
			Event: audit.EventAttestation, Direction: audit.In, Caller: subject.String(),
			Operation: string(r.Format), Attestation: string(r.Outcome), Revocation: string(r.Revocation), Reason: r.Detail,
		}
		if peer := trusted.Load().PinnedOrFormer(subject.Key()); peer != nil {
			entry.Peer = peer.Entry.Name
		}
		var err error
		if r.Outcome != attest.Verified {
			err = fault.AttestationRefused.Errorf("%s", r.Detail)
		}
		log.Record(entry, err)
	}
}
