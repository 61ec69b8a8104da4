package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/rootcert"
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

// renew has own sign whatever is due, so that no call has to wait for it.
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
