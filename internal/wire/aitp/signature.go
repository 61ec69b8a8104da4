// Package aitp holds the encodings that all of AITP's documents share:
// signatures, nonces, identifiers, times and closed JSON objects.
//
// Each type checks itself as it is decoded, so a struct made of them is the
// schema of a document. Start with [Read].
package aitp

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/keys"
)

const (
	signatureSize = 64
	ed25519Tag    = "ed25519."
	p256Tag       = "p256."
)

// A Signature is AITP's signature outside a JWS. The zero value verifies nothing.
type Signature struct {
	alg keys.Algorithm
	raw [signatureSize]byte
}

// Sign signs a signing input that we built. A peer's nonce goes to [Nonce.Sign].
func Sign(signer keys.Signer, input []byte) (Signature, error) {
	alg := signer.Public().Algorithm()
	raw, err := signer.Sign(message(alg, input))
	if err != nil {
		return Signature{}, fmt.Errorf("signing: %w", err)
	}
	if len(raw) != signatureSize {
		return Signature{}, fmt.Errorf("the signer returned %d bytes", len(raw))
	}
	return Signature{alg, [signatureSize]byte(raw)}, nil
}

// Verify reports whether s is key's signature on input. A tag that disagrees
// with the key fails, and so does a P-256 signature with high s.
func (s Signature) Verify(key keys.PublicKey, input []byte) bool {
	if s.alg != key.Algorithm() || s.alg == keys.ES256 && !p256.IsLowS(s.raw[:]) {
		return false
	}
	return key.Verify(message(s.alg, input), s.raw[:])
}

// message returns what the key signs, so that input is hashed with SHA-256
// exactly once. ES256 does that itself.
func message(alg keys.Algorithm, input []byte) []byte {
	if alg == keys.ES256 {
		return input
	}
	digest := sha256.Sum256(input)
	return digest[:]
}

// String leaves an Ed25519 signature untagged, which every revision reads.
func (s Signature) String() string {
	if s.alg == keys.ES256 {
		return p256Tag + b64.Encode(s.raw[:])
	}
	return b64.Encode(s.raw[:])
}

// MarshalText implements [encoding.TextMarshaler].
func (s Signature) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads a signature, tagged or not.
func (s *Signature) UnmarshalText(text []byte) error {
	alg := keys.ES256
	encoded, ok := strings.CutPrefix(string(text), p256Tag)
	if !ok {
		alg, encoded = keys.Ed25519, strings.TrimPrefix(encoded, ed25519Tag)
	}
	raw, err := b64.Decode(encoded)
	if err != nil || len(raw) != signatureSize {
		return errors.New("a signature is 86 characters of base64url, after ed25519. or p256. if it has a tag")
	}
	*s = Signature{alg, [signatureSize]byte(raw)}
	return nil
}

// A Nonce is the only thing of a peer's choosing that a root key signs.
//
// A proof of possession has no domain tag. If a nonce could have any length, a
// peer could send a Manifest or a TCT as one and have it signed. No other
// signing input is as short as 16 bytes.
type Nonce [16]byte

// NewNonce draws a nonce.
func NewNonce(rand io.Reader) (Nonce, error) {
	var n Nonce
	if _, err := io.ReadFull(rand, n[:]); err != nil {
		return Nonce{}, fmt.Errorf("reading random bytes: %w", err)
	}
	return n, nil
}

// Sign returns the proof of possession for signer's key.
func (n Nonce) Sign(signer keys.Signer) (Signature, error) { return Sign(signer, n[:]) }

func (n Nonce) String() string { return b64.Encode(n[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (n Nonce) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText refuses every length but 16 bytes.
func (n *Nonce) UnmarshalText(text []byte) error {
	raw, err := b64.Decode(string(text))
	if err != nil || len(raw) != len(n) {
		return errors.New("a nonce is 16 bytes in 22 characters of base64url")
	}
	*n = Nonce(raw)
	return nil
}
