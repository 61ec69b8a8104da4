package keys

import (
	"crypto/ed25519"
	"crypto/sha512"
	"math/big"
	"slices"
	"testing"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func reduced(wide []byte) *scalar.Scalar {
	n, _ := scalar.NewFromBytesModOrderWide(append(wide, make([]byte, 64-len(wide))...))
	return n
}

// drawScalar favours bytes at the edges of their range.
func drawScalar(t *rapid.T) *scalar.Scalar {
	return reduced(rapid.SliceOfN(rapid.OneOf(rapid.Byte(), rapid.SampledFrom([]byte{0, 0x20, 0x82, 0xff})), 0, 64).Draw(t, "scalar"))
}

// point returns n·B, plus a point of small order.
func point(n *scalar.Scalar, torsion int) []byte {
	p := curve.NewEdwardsPoint().MulBasepoint(curve.ED25519_BASEPOINT_TABLE, n)
	encoded, _ := p.Add(p, curve.EIGHT_TORSION[torsion]).MarshalBinary()
	return encoded
}

func hasSmallOrder(encoded []byte) bool {
	var p curve.EdwardsPoint
	return p.UnmarshalBinary(encoded) == nil && p.IsSmallOrder()
}

// Ed25519 libraries disagree about points of small or mixed order, and about an S that
// is not reduced. We accept what crypto/ed25519 accepts, unless R has small order.
func TestEd25519IsStrict(t *testing.T) {
	order, _ := new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
	decided := map[bool]int{}
	rapid.Check(t, func(t *rapid.T) {
		secret := drawScalar(t)
		key := point(secret, rapid.IntRange(0, 7).Draw(t, "key's torsion"))
		public, err := FromCrypto(ed25519.PublicKey(key))
		require.Equal(t, hasSmallOrder(key), err != nil)
		if err != nil {
			return
		}
		verifier, message := public.Verifier(), rapid.SliceOf(rapid.Byte()).Draw(t, "message")
		agree := func(signature []byte) {
			want := ed25519.Verify(key, message, signature) && !hasSmallOrder(signature[:32])
			require.Equal(t, want, public.Verify(message, signature), "%x", signature)
			require.Equal(t, want, verifier.Verify(message, signature), "%x", signature)
			decided[want]++
		}
		for torsion := range 8 {
			for _, nonce := range []*scalar.Scalar{drawScalar(t), scalar.New()} {
				r := point(nonce, torsion)
				k := sha512.Sum512(slices.Concat(r, key, message))
				s, _ := scalar.New().Add(nonce, scalar.New().Mul(reduced(k[:]), secret)).MarshalBinary()
				signature := slices.Concat(r, s)
				agree(signature)
				agree(signature[:63])
				agree(append(signature, 0))

				bit := rapid.IntRange(0, 511).Draw(t, "bit")
				signature[bit/8] ^= 1 << (bit % 8)
				agree(signature)

				slices.Reverse(s)
				new(big.Int).Add(order, new(big.Int).SetBytes(s)).FillBytes(s)
				slices.Reverse(s)
				agree(slices.Concat(r, s))
			}
		}
	})
	require.Positive(t, decided[true])
}

func FuzzEd25519Verify(f *testing.F) {
	secret := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key, err := FromCrypto(secret.Public())
	require.NoError(f, err)
	verifier := key.Verifier()
	f.Add([]byte("owls"), ed25519.Sign(secret, []byte("owls")))
	f.Fuzz(func(t *testing.T, message, signature []byte) {
		valid := key.Verify(message, signature)
		require.Equal(t, valid, verifier.Verify(message, signature))
		require.False(t, valid && !ed25519.Verify(secret.Public().(ed25519.PublicKey), message, signature))
		require.True(t, verifier.Verify(message, ed25519.Sign(secret, message)))
	})
}

func BenchmarkEd25519Verify(b *testing.B) {
	secret := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key, err := FromCrypto(secret.Public())
	require.NoError(b, err)
	message := make([]byte, 279)
	signature := ed25519.Sign(secret, message)
	for name, verify := range map[string]func(_, _ []byte) bool{"key": key.Verify, "verifier": key.Verifier().Verify} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				verify(message, signature)
			}
		})
	}
}
