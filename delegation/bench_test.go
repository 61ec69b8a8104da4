package delegation

import (
	"crypto/ed25519"
	"testing"
	"time"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/parley-agents/parley/keys"
)

// benchmarkOver reports the cost of work in units of floor. They take turns, so
// that a busy machine slows both.
func benchmarkOver(b *testing.B, unit string, floor, work func()) {
	var floorTime time.Duration
	for b.Loop() {
		start := time.Now()
		floor()
		floorTime += time.Since(start)
		work()
	}
	b.ReportMetric(float64(b.Elapsed()-floorTime)/float64(floorTime), unit)
}

// verifying returns a function that checks n signatures, each by another key
// over a block's worth of bytes.
func verifying(n int, verify func(key keys.PublicKey, message, signature []byte) bool) func() {
	message, signatures := make([]byte, 512), map[keys.PublicKey][]byte{}
	for range n {
		key := must(keys.Generate(keys.Ed25519))
		signatures[key.Public()] = must(key.Sign(message))
	}
	return func() {
		for key, signature := range signatures {
			if !verify(key, message, signature) {
				panic("the signature does not verify")
			}
		}
	}
}

func threeHops() *Chain { return pass(pass(pass(toBob(), bob, carol), carol, dave), dave, eve) }

// A token with three signed hops has seven signatures, the root's and two in
// each hop, and in place of an eighth a secret whose public key must be derived.
func BenchmarkNewToken(b *testing.B) {
	use := func(text string) func() {
		return func() { must(0, chainOf(text, nil).Authorize(call("tool:search"))) }
	}
	b.Run("three hops", func(b *testing.B) {
		signatures, secret := verifying(7, keys.PublicKey.Verify), make([]byte, ed25519.SeedSize)
		benchmarkOver(b, "x-signatures", func() { signatures(); voi.NewKeyFromSeed(secret) }, use(threeHops().Text))
	})
	b.Run("three hops in crypto/ed25519", func(b *testing.B) {
		standard := func(key keys.PublicKey, message, signature []byte) bool {
			return ed25519.Verify(key.Crypto().(ed25519.PublicKey), message, signature)
		}
		benchmarkOver(b, "x-seven-signatures", verifying(7, standard), use(threeHops().Text))
	})
	b.Run("compact", func(b *testing.B) {
		benchmarkOver(b, "x-signatures", verifying(1, keys.PublicKey.Verify), use(jwt(alice, compactHeader, nil)))
	})
}

func BenchmarkAuthorize(b *testing.B) {
	standard := chainOf(withPolicy(`safe("tool:search"); check if tool($t), safe($t)`), nil)
	for _, c := range []*Chain{threeHops(), pass(standard, bob, dave)} {
		b.Run(c.Profile.String(), func(b *testing.B) {
			benchmarkOver(b, "x-one-signature", verifying(1, keys.PublicKey.Verify), func() { must(0, c.Authorize(call("tool:search"))) })
		})
	}
}
