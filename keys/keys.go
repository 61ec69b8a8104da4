// Package keys holds public keys, strict signature verification, and the
// Signer behind which a private key stays.
//
// Start with [Generate] or [ParsePrivate] for a key of your own, and with
// [ParseJWK] or [FromCrypto] for someone else's. Signatures have the layout of
// JWS and RFC 9421: ECDSA is r‖s at fixed width, never DER.
package keys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
)

// An Algorithm is a fully specified JOSE algorithm name.
type Algorithm string

// The algorithms that parley signs with. It also verifies ES384, ES512, RS256,
// RS384, RS512, PS256, PS384 and PS512.
const (
	Ed25519 Algorithm = "Ed25519"
	ES256   Algorithm = "ES256"
)

// unboundRSA marks an RSA key that has not been given an algorithm.
const unboundRSA Algorithm = "RSA"

// An RSA modulus below the first bound is weak. Above the second, checking one
// signature from an unauthenticated caller costs too much.
const (
	minRSABits = 2048
	maxRSABits = 8192
)

var algorithms = map[Algorithm]struct {
	hash     crypto.Hash
	curve    elliptic.Curve
	rsa, pss bool
}{
	Ed25519:    {},
	ES256:      {hash: crypto.SHA256, curve: elliptic.P256()},
	"ES384":    {hash: crypto.SHA384, curve: elliptic.P384()},
	"ES512":    {hash: crypto.SHA512, curve: elliptic.P521()},
	unboundRSA: {rsa: true},
	"RS256":    {hash: crypto.SHA256, rsa: true},
	"RS384":    {hash: crypto.SHA384, rsa: true},
	"RS512":    {hash: crypto.SHA512, rsa: true},
	"PS256":    {hash: crypto.SHA256, rsa: true, pss: true},
	"PS384":    {hash: crypto.SHA384, rsa: true, pss: true},
	"PS512":    {hash: crypto.SHA512, rsa: true, pss: true},
}

// ErrAlgorithm is in the error for a key type or algorithm that is not
// supported, or that does not fit the key.
var ErrAlgorithm = errors.New("unsupported algorithm")

// A PublicKey is a valid key with the one algorithm that it verifies. Keys are
// compared with ==. The zero value verifies nothing.
type PublicKey struct {
	alg Algorithm
	raw string // Ed25519: 32 bytes. ECDSA: uncompressed point. RSA: PKCS #1.
}

// FromCrypto checks a standard library key. An RSA key verifies nothing until
// [PublicKey.As] gives it an algorithm.
func FromCrypto(key crypto.PublicKey) (PublicKey, error) {
	switch key := key.(type) {
	case ed25519.PublicKey:
		if err := checkEd25519(key); err != nil {
			return PublicKey{}, err
		}
		return PublicKey{Ed25519, string(key)}, nil
	case *ecdsa.PublicKey:
		if key == nil || key.Curve == nil || key.X == nil || key.Y == nil { //nolint:staticcheck // Bytes panics on these
			return PublicKey{}, errors.New("the ECDSA key is incomplete")
		}
		point, err := key.Bytes()
		if err != nil {
			return PublicKey{}, err
		}
		for alg, a := range algorithms {
			if a.curve == key.Curve {
				return PublicKey{alg, string(point)}, nil
			}
		}
	case *rsa.PublicKey:
		if err := checkRSA(key); err != nil {
			return PublicKey{}, err
		}
		return PublicKey{unboundRSA, string(x509.MarshalPKCS1PublicKey(key))}, nil
	}
	return PublicKey{}, fmt.Errorf("%w: key type %T", ErrAlgorithm, key)
}

func checkRSA(key *rsa.PublicKey) error {
	if key == nil || key.N == nil || key.N.Sign() <= 0 || key.N.Bit(0) == 0 {
		return errors.New("the RSA modulus is invalid")
	}
	if bits := key.N.BitLen(); bits < minRSABits || bits > maxRSABits {
		return fmt.Errorf("an RSA key has %d to %d bits, not %d", minRSABits, maxRSABits, bits)
	}
	// The standard library cannot parse a larger exponent.
	if key.E < 3 || key.E > math.MaxInt32 || key.E&1 == 0 {
		return errors.New("the RSA exponent is invalid")
	}
	return nil
}

// Crypto returns the key as the standard library's type, or nil for the zero value.
func (k PublicKey) Crypto() crypto.PublicKey {
	// The constructors checked raw, so parsing it again cannot fail.
	switch a := algorithms[k.alg]; {
	case k.alg == Ed25519:
		return ed25519.PublicKey(k.raw)
	case a.curve != nil:
		key, _ := ecdsa.ParseUncompressedPublicKey(a.curve, []byte(k.raw))
		return key
	case a.rsa:
		key, _ := x509.ParsePKCS1PublicKey([]byte(k.raw))
		return key
	}
	return nil
}

// Algorithm returns the algorithm that k verifies.
func (k PublicKey) Algorithm() Algorithm { return k.alg }

// As returns k for use with the named JOSE algorithm, and fails if the key is not for that
// algorithm. This keeps a sender from choosing the algorithm. "EdDSA" is read as Ed25519.
func (k PublicKey) As(name string) (PublicKey, error) {
	alg := Algorithm(name)
	if name == "EdDSA" {
		alg = Ed25519
	}
	fits := alg == k.alg || k.alg == unboundRSA && algorithms[alg].rsa
	if !fits || alg == "" || alg == unboundRSA {
		return PublicKey{}, fmt.Errorf("%w: %.32q with a key for %s", ErrAlgorithm, name, k.alg)
	}
	return PublicKey{alg, k.raw}, nil
}
