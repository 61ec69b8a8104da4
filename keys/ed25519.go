package keys

import (
	"crypto/sha512"
	"errors"
	"math/rand/v2"
	"sync"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"
	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/parley-agents/parley/internal/base/cache"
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

// A table halves the cost of a key's verifications. It takes 215 KiB, and as
// long to make as five of them, so one good signature in tableOdds earns one:
// a busy key soon has its own, and keys that are used once cost little.
const (
	maxTables = 16
	tableOdds = 512
)

var (
	keyTables = cache.New[string, *table](maxTables)
	baseTable = sync.OnceValue(func() *table { return newTable(curve.ED25519_BASEPOINT_POINT) })
)

// verifyEd25519 takes a key that has passed checkEd25519.
func verifyEd25519(key string, message, signature []byte) bool {
	if t, ok := keyTables.Get(key); ok {
		return t.verify(key, message, signature)
	}
	valid := voi.VerifyWithOptions([]byte(key), message, signature, strict)
	if valid && rand.N(tableOdds) == 0 { //nolint:gosec // it decides nothing but speed
		keyTables.Put(key, newKeyTable(key))
	}
	return valid
}

// A table holds (j+1)·64^i·P at [i][j], so that any multiple of P is 43
// additions. Its time depends on the scalar, which is public in a verification.
type table [43][32]curve.EdwardsPoint

func newTable(p *curve.EdwardsPoint) *table {
	t, unit := new(table), *p
	for i := range t {
		t[i][0] = unit
		for j := 1; j < len(t[i]); j++ {
			t[i][j].Add(&t[i][j-1], &unit)
		}
		unit.Add(&t[i][31], &t[i][31])
	}
	return t
}

// newKeyTable returns the table of −A.
func newKeyTable(key string) *table {
	var a curve.EdwardsPoint
	if _, err := a.SetCompressedY((*curve.CompressedEdwardsY)([]byte(key))); err != nil {
		panic("keys: an Ed25519 key was not checked")
	}
	return newTable(a.Neg(&a))
}

// addMultiple adds n·P to sum.
func (t *table) addMultiple(sum *curve.EdwardsPoint, n *scalar.Scalar) {
	for i, digit := range n.ToRadix2w(6) {
		if digit > 0 {
			sum.Add(sum, &t[i][digit-1])
		} else if digit < 0 {
			sum.Sub(sum, &t[i][-digit-1])
		}
	}
}

// verify decides as strict does (RFC 8032, section 5.1.7): S is reduced, and R
// is the one encoding of [S]B − [k]A, which has no small order.
func (t *table) verify(key string, message, signature []byte) bool {
	if len(signature) != voi.SignatureSize {
		return false
	}
	h := sha512.New()
	h.Write(signature[:32])
	h.Write([]byte(key))
	h.Write(message)
	var s, k scalar.Scalar
	if _, err := s.SetCanonicalBytes(signature[32:]); err != nil {
		return false
	}
	if _, err := k.SetBytesModOrderWide(h.Sum(make([]byte, 0, sha512.Size))); err != nil {
		return false
	}
	var r curve.EdwardsPoint
	baseTable().addMultiple(r.Identity(), &s)
	t.addMultiple(&r, &k)
	var encoded curve.CompressedEdwardsY
	return *encoded.SetEdwardsPoint(&r) == curve.CompressedEdwardsY(signature[:32]) && !r.IsSmallOrder()
}
