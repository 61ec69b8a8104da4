package keys

import (
	"crypto/ed25519"
	"crypto/sha512"
	"math/big"
	"slices"
	"testing"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"
	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func reduced(wide []byte) *scalar.Scalar {
	n, _ := scalar.NewFromBytesModOrderWide(append(wide, make([]byte, 64-len(wide))...))
	return n
}

// drawScalar favours the bytes that make a digit carry.
func drawScalar(t *rapid.T) *scalar.Scalar {
	return reduced(rapid.SliceOfN(rapid.OneOf(rapid.Byte(), rapid.SampledFrom([]byte{0, 0x20, 0x82, 0xff})), 0, 64).Draw(t, "scalar"))
}

// point returns n·B, plus a point of small order.
func point(n *scalar.Scalar, torsion int) []byte {
	p := curve.NewEdwardsPoint().MulBasepoint(curve.ED25519_BASEPOINT_TABLE, n)
	encoded, _ := p.Add(p, curve.EIGHT_TORSION[torsion]).MarshalBinary()
	return encoded
}

func TestATableMultipliesAsTheLibraryDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n, sum := drawScalar(t), curve.NewEdwardsPoint().Identity()
		baseTable().addMultiple(sum, n)
		got, _ := sum.MarshalBinary()
		require.Equal(t, point(n, 0), got)
	})
}

// Verifiers part ways over points of small or mixed order, and an S that is not reduced.
func TestATableDecidesAsTheLibrariesDo(t *testing.T) {
	order, _ := new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
	decided := map[bool]int{}
	rapid.Check(t, func(t *rapid.T) {
		secret := drawScalar(t)
		key := point(secret, rapid.IntRange(0, 7).Draw(t, "key's torsion"))
		if checkEd25519(key) != nil {
			return
		}
		table, message := newKeyTable(string(key)), rapid.SliceOf(rapid.Byte()).Draw(t, "message")
		agree := func(signature []byte) {
			got := table.verify(string(key), message, signature)
			require.Equal(t, voi.VerifyWithOptions(key, message, signature, strict), got, "%x", signature)
			require.False(t, got && !ed25519.Verify(key, message, signature))
			decided[got]++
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

func TestABusyKeyEarnsATable(t *testing.T) {
	key, err := Generate(Ed25519)
	require.NoError(t, err)
	other, err := Generate(Ed25519)
	require.NoError(t, err)
	signature, err := key.Sign([]byte("owls"))
	require.NoError(t, err)
	for range 20 * tableOdds {
		require.True(t, key.public.Verify([]byte("owls"), signature))
	}
	_, earned := keyTables.Get(key.public.raw)
	require.True(t, earned)
	require.False(t, key.public.Verify([]byte("owl"), signature))
	require.False(t, other.public.Verify([]byte("owls"), signature))
}

func FuzzTableVerify(f *testing.F) {
	secret := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key := []byte(secret[32:])
	table := newKeyTable(string(key))
	f.Add([]byte("owls"), ed25519.Sign(secret, []byte("owls")))
	f.Fuzz(func(t *testing.T, message, signature []byte) {
		require.Equal(t, voi.VerifyWithOptions(key, message, signature, strict), table.verify(string(key), message, signature))
		require.True(t, table.verify(string(key), message, ed25519.Sign(secret, message)))
	})
}
