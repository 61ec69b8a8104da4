// Package aip is the daemon's side of the Agent Identity Protocol. It issues and
// verifies delegation tokens, revokes them, and keeps the keys of our AIP identity.
// The token format itself is in the public package delegation.
//
// Start with [Verifier.Verify] for a token that arrives, and with [Issuer.Issue] for one that we make.
package aip

import (
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/manifest"
)

// documentLife is long, so that an exported document can be served by a static host for a while.
const documentLife = 30 * 24 * time.Hour

// An Identity is our own AIP identity: its keys, and the document that lists them.
// It is safe for concurrent use.
type Identity struct {
	id      identity.AIP
	keyring *keyring
	archive resolve.Archive
	trust   *trust.Current
	shared  bool
	now     func() time.Time
}

// OpenIdentity reads the keys from a home. If replicas share the identity, its keys cannot be changed.
func OpenIdentity(dir home.Dir, id *keystore.Identity, current *trust.Current, shared bool, now func() time.Time) (*Identity, error) {
	ring, err := openKeyring(dir, id)
	if err != nil {
		return nil, err
	}
	own := &Identity{id.AIP, ring, resolve.Archive(dir.ArchiveDir()), current, shared, now}
	return own, own.ArchiveKeys()
}

func (own *Identity) signer() delegation.Signer {
	return delegation.Signer{ID: own.id, Key: own.keyring.signer(own.now())}
}

func (own *Identity) describe() *manifest.IdentityDocument {
	cfg, now := own.trust.Load().Config, own.now()
	d := &manifest.IdentityDocument{
		ID: own.id, Name: own.keyring.id.Name, Expires: now.Truncate(time.Hour).Add(documentLife),
		ForbidEphemeralGrants: !cfg.AllowEphemeralGrants, RequireAIP: cfg.RequireAIP, MinimumPolicyProfile: cfg.MinimumPolicyProfile,
	}
	for _, k := range own.keyring.list(now) {
		d.Keys = append(d.Keys, k.DocumentKey)
	}
	return d
}

// Document returns our signed identity document. It is signed for each request,
// because its key is in memory and that costs less than the TLS that carries it.
func (own *Identity) Document() ([]byte, error) {
	return manifest.SignIdentityDocument(*own.describe(), own.signer().Key)
}

// DocumentPath returns where our identity document belongs on its host. AIP defines no
// path for an aip:key identity, so we use the one at which its reference implementation looks.
func (own *Identity) DocumentPath() string {
	if _, path, err := origin.Split(own.id.DocumentURL()); err == nil {
		return path
	}
	return "/.well-known/aip.json"
}

// ArchiveKeys notes our current keys in the archive, so that our tokens can be audited later.
func (own *Identity) ArchiveKeys() error {
	if own.id.DocumentURL() == "" {
		return nil
	}
	return own.archive.Note(own.describe(), own.now())
}

// Keys returns the keys that our document lists.
func (own *Identity) Keys() []KeyInfo { return own.keyring.list(own.now()) }

var errSharedKeys = fault.NotWithReplicas.Errorf("AIP keys cannot be rotated or removed while `store` names a Redis")

// RotateKey publishes a new key now, and signs with it after a delay. The old
// key stays valid for the overlap that follows.
func (own *Identity) RotateKey(after, overlap time.Duration) error {
	if own.shared {
		return errSharedKeys
	}
	if err := own.keyring.rotate(own.now(), after, overlap); err != nil {
		return err
	}
	return own.ArchiveKeys()
}

// RemoveKey takes a key out of our document, which revokes all that it signed.
func (own *Identity) RemoveKey(id string) error {
	if own.shared {
		return errSharedKeys
	}
	if err := own.keyring.remove(id); err != nil {
		return err
	}
	own.trust.Recheck()
	return own.ArchiveKeys()
}
