package keys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"

	"github.com/parley-agents/parley/internal/base/p256"
)

// A Signer is a private key, wherever it lives. It is safe for concurrent use.
//
// A Signer signs what it is given, so never let another party choose the bytes.
type Signer interface {
	Public() PublicKey
	// Sign returns 64 bytes: Ed25519 over message, or ES256 as r‖s with low s.
	Sign(message []byte) ([]byte, error)
}

// A PrivateKey is a Signer in memory. Printing one shows its thumbprint alone.
type PrivateKey struct {
	public PublicKey
	// The closure keeps the secret out of reach of reflection, and so of logs.
	secret func() crypto.Signer
}

// Generate makes an Ed25519 or ES256 key.
func Generate(alg Algorithm) (*PrivateKey, error) {
	var (
		secret crypto.Signer
		err    error
	)
	switch alg {
	case Ed25519:
		_, secret, err = ed25519.GenerateKey(rand.Reader)
	case ES256:
		secret, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	default:
		err = fmt.Errorf("%w: %s", ErrAlgorithm, alg)
	}
	if err != nil {
		return nil, err
	}
	return newPrivateKey(secret)
}

// FromSeed returns the key with this Ed25519 seed or P-256 scalar, of 32 bytes.
func FromSeed(alg Algorithm, seed []byte) (*PrivateKey, error) {
	switch {
	case len(seed) != ed25519.SeedSize:
		return nil, fmt.Errorf("a seed has 32 bytes, not %d", len(seed))
	case alg == Ed25519:
		return newPrivateKey(ed25519.NewKeyFromSeed(seed))
	case alg == ES256:
		secret, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), seed)
		if err != nil {
			return nil, err
		}
		return newPrivateKey(secret)
	}
	return nil, fmt.Errorf("%w: %s", ErrAlgorithm, alg)
}

func newPrivateKey(secret crypto.Signer) (*PrivateKey, error) {
	public, err := FromCrypto(secret.Public())
	if err != nil {
		return nil, err
	}
	return &PrivateKey{public, func() crypto.Signer { return secret }}, nil
}

// Seed returns the secret that [FromSeed] takes.
func (k *PrivateKey) Seed() []byte {
	if secret, ok := k.secret().(*ecdsa.PrivateKey); ok {
		scalar, _ := secret.Bytes() // fails only for a key that was never valid
		return scalar
	}
	return k.secret().(ed25519.PrivateKey).Seed()
}

// Public implements [Signer].
func (k *PrivateKey) Public() PublicKey { return k.public }

// Sign implements [Signer].
func (k *PrivateKey) Sign(message []byte) ([]byte, error) {
	secret, ok := k.secret().(*ecdsa.PrivateKey)
	if !ok {
		return k.secret().Sign(nil, message, crypto.Hash(0))
	}
	digest := sha256.Sum256(message)
	r, s, err := ecdsa.Sign(rand.Reader, secret, digest[:])
	if err != nil {
		return nil, err
	}
	return p256.Join(r, s), nil
}

func (k *PrivateKey) String() string { return "private key " + k.public.Thumbprint() }
