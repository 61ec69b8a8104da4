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

// strict accepts nothing that crypto/ed25519 refuses, and also refuses
// small-order keys, under which one signature fits every message.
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

// Verify reports whether signature is k's over message. Both values of an
// ECDSA signature's s verify, so signature bytes identify nothing.
func (k PublicKey) Verify(message, signature []byte) bool {
	if k.alg == Ed25519 {
		return voi.VerifyWithOptions([]byte(k.raw), message, signature, strict)
	}
	return k.Verifier().Verify(message, signature)
}

// A Verifier is a PublicKey prepared for many signatures. It takes about 2 KiB
// and is safe for concurrent use.
type Verifier struct {
	key      PublicKey
	expanded *voi.ExpandedPublicKey
	parsed   crypto.PublicKey
}

// Verifier does once the work that Verify would repeat.
func (k PublicKey) Verifier() *Verifier {
	if k.alg == Ed25519 {
		expanded, _ := voi.NewExpandedPublicKey([]byte(k.raw)) // checked by the constructor
		return &Verifier{key: k, expanded: expanded}
	}
	return &Verifier{key: k, parsed: k.Crypto()}
}

// Public returns the key that v was made from.
func (v *Verifier) Public() PublicKey { return v.key }

// Verify is [PublicKey.Verify].
func (v *Verifier) Verify(message, signature []byte) bool {
	if v.expanded != nil {
		return voi.VerifyExpandedWithOptions(v.expanded, message, signature, strict)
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
