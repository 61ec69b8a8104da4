package keys

import (
	"errors"

	"github.com/oasisprotocol/curve25519-voi/curve"
	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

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
