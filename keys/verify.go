package keys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	_ "crypto/sha512" // for ES384 and the longer RSA hashes
	"errors"
	"math/big"

	"github.com/oasisprotocol/curve25519-voi/curve"
	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// Verify reports whether signature is k's signature of message. Anyone can turn
// an ECDSA signature into a second valid one, so do not use its bytes to detect a replay.
func (k PublicKey) Verify(message, signature []byte) bool {
	if k.alg == Ed25519 {
		return voi.VerifyWithOptions([]byte(k.raw), message, signature, strict)
	}
	return k.Verifier().Verify(message, signature)
}

// A Verifier is a PublicKey prepared for many signatures. It is safe for concurrent use.
type Verifier struct {
	key    PublicKey
	parsed crypto.PublicKey
}

// Verifier decodes k once, which [PublicKey.Verify] does for every signature.
func (k PublicKey) Verifier() *Verifier {
	if k.alg == Ed25519 {
		expanded, _ := voi.NewExpandedPublicKey([]byte(k.raw)) // FromCrypto has checked the point
		return &Verifier{k, expanded}
	}
	return &Verifier{k, k.Crypto()}
}

// Public returns the key that v was made from.
func (v *Verifier) Public() PublicKey { return v.key }

// Verify is [PublicKey.Verify].
func (v *Verifier) Verify(message, signature []byte) bool {
	if key, ok := v.parsed.(*voi.ExpandedPublicKey); ok {
		return voi.VerifyExpandedWithOptions(key, message, signature, strict)
	}
	a := algorithms[v.key.alg]
	if a.hash == 0 {
		return false
	}
	h := a.hash.New()
	h.Write(message)
	digest := h.Sum(nil)

	switch key := v.parsed.(type) {
	case *ecdsa.PublicKey:
		size := (a.curve.Params().BitSize + 7) / 8
		if len(signature) != 2*size {
			return false
		}
		r, s := new(big.Int).SetBytes(signature[:size]), new(big.Int).SetBytes(signature[size:])
		return ecdsa.Verify(key, digest, r, s)
	case *rsa.PublicKey:
		if a.pss {
			// Signers disagree on the salt's length, so it is detected.
			return rsa.VerifyPSS(key, a.hash, digest, signature, nil) == nil
		}
		return rsa.VerifyPKCS1v15(key, a.hash, digest, signature) == nil
	}
	return false
}

// strict makes the library accept nothing that crypto/ed25519 refuses. It also
// refuses keys of small order, for which one signature is valid for every message.
var strict = &voi.Options{Verify: &voi.VerifyOptions{CofactorlessVerify: true}}

func checkEd25519(key []byte) error {
	var y curve.CompressedEdwardsY
	if _, err := y.SetBytes(key); err != nil {
		return errors.New("an Ed25519 key has 32 bytes")
	}
	var point curve.EdwardsPoint
	if _, err := point.SetCompressedY(&y); err != nil || !y.IsCanonicalVartime() {
		return errors.New("the key is not a point on Ed25519")
	}
	if point.IsSmallOrder() {
		return errors.New("the Ed25519 key has small order")
	}
	return nil
}
