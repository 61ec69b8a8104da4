package keystore

import (
	"context"
	"crypto/tls"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

const requestKeyLife = time.Hour

// Current holds the Keys that are in use. A rotation replaces them, so take
// everything that must agree from the result of one Load.
type Current = atomic.Pointer[Keys]

// Keys are one root key, with the short-lived keys that it has certified. Each of those
// is certified once for its lifetime, so that a call does not need the root key.
// Keys are safe for concurrent use.
type Keys struct {
	*Identity
	former       []keys.PublicKey
	requestKey   *cache.Expiring[*RequestKey]
	certificates map[rootcert.Purpose]*cache.Expiring[*tls.Certificate]
	queue        *tpmQueue
	attestation  atomic.Value // a string
}

// A RequestKey is a short-lived key that signs calls, with the JWT that certifies it:
// the root key's jkt-jwt, or an agent token.
type RequestKey struct {
	Signer keys.Signer
	JWT    string
}

// NewKeys prepares an identity for use. It signs nothing yet.
func NewKeys(id *Identity, now func() time.Time) *Keys {
	k := &Keys{Identity: id, former: id.Succession.Former(), queue: newTPMQueue(), certificates: map[rootcert.Purpose]*cache.Expiring[*tls.Certificate]{}}
	k.requestKey = cache.NewExpiring(now, k.newRequestKey)
	for _, purpose := range []rootcert.Purpose{rootcert.Listener, rootcert.Host} {
		k.certificates[purpose] = cache.NewExpiring(now, func(now time.Time) (*tls.Certificate, time.Time, error) {
			cert, err := rootcert.New(id.Root, purpose, now, id.Succession...)
			if err != nil {
				return nil, now, err
			}
			return cert, cert.Leaf.NotAfter, nil
		})
	}
	k.ReadAttestation()
	return k
}

// IsOrWas reports whether key is our root key, or an earlier one that it replaced.
func (k *Keys) IsOrWas(key keys.PublicKey) bool {
	return key == k.AID.Key() || slices.Contains(k.former, key)
}

// Certificate returns the root key's certificate for the listener or for the libp2p host.
func (k *Keys) Certificate(ctx context.Context, purpose rootcert.Purpose) (*tls.Certificate, error) {
	return k.certificates[purpose].Get(ctx)
}

// RequestKey returns the key to sign a call with.
func (k *Keys) RequestKey(ctx context.Context) (*RequestKey, error) { return k.requestKey.Get(ctx) }

func (k *Keys) newRequestKey(now time.Time) (*RequestKey, time.Time, error) {
	key, err := keys.Generate(keys.Ed25519)
	if err != nil {
		return nil, now, err
	}
	jwt, err := httpsig.IssueJKTJWT(k.Root, key.Public(), now, requestKeyLife)
	return &RequestKey{key, jwt}, now.Add(requestKeyLife), err
}

// ReadAttestation reads the root key's attestation from the home. It returns "" if there is none.
func (k *Keys) ReadAttestation() string {
	envelope := string(k.Attestation())
	k.attestation.Store(envelope)
	return envelope
}

// LastAttestation returns the latest result of [Keys.ReadAttestation], and reads no file.
func (k *Keys) LastAttestation() string { return k.attestation.Load().(string) }
