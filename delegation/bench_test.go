package delegation

import (
	"crypto/ed25519"
	"testing"
	"time"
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

// verifying returns a function that checks n signatures over a block's worth of bytes.
func verifying(n int, verify func(message, signature []byte) bool) func() {
	message := make([]byte, 512)
	signature := must(alice.Key.Sign(message))
	return func() {
		for range n {
			if !verify(message, signature) {
				panic("the signature does not verify")
			}
		}
	}
}

func threeHops() *Chain { return pass(pass(pass(toBob(), bob, carol), carol, dave), dave, eve) }

// A token with three signed hops has seven signatures: the root's, and two in each hop.
func BenchmarkNewToken(b *testing.B) {
	use := func(text string) func() {
		return func() { must(0, chainOf(text, nil).Authorize(call("tool:search"))) }
	}
	key := alice.Key.Public()
	b.Run("three hops", func(b *testing.B) {
		benchmarkOver(b, "x-signatures", verifying(7, key.Verify), use(threeHops().Text))
	})
	b.Run("three hops, against crypto/ed25519", func(b *testing.B) {
		public := key.Crypto().(ed25519.PublicKey)
		standard := func(message, signature []byte) bool { return ed25519.Verify(public, message, signature) }
		benchmarkOver(b, "x-one-signature", verifying(1, standard), use(threeHops().Text))
	})
	b.Run("compact", func(b *testing.B) {
		benchmarkOver(b, "x-signatures", verifying(1, key.Verify), use(jwt(alice, compactHeader, nil)))
	})
}

func BenchmarkAuthorize(b *testing.B) {
	standard := chainOf(withPolicy(`safe("tool:search"); check if tool($t), safe($t)`), nil)
	for _, c := range []*Chain{threeHops(), pass(standard, bob, dave)} {
		b.Run(c.Profile.String(), func(b *testing.B) {
			benchmarkOver(b, "x-one-signature", verifying(1, alice.Key.Public().Verify), func() { must(0, c.Authorize(call("tool:search"))) })
		})
	}
}
