package p256

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/asn1"
	"math/big"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestConvertedSignaturesVerify(t *testing.T) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	digest := make([]byte, 32)
	for n, zeroR, zeroS := 0, false, false; n < 2000 || !zeroR || !zeroS; n++ {
		der, err := ecdsa.SignASN1(rand.Reader, key, digest)
		require.NoError(t, err)
		signature, err := FromDER(der)
		require.NoError(t, err)
		require.True(t, IsLowS(signature))
		der, err = ToDER(signature)
		require.NoError(t, err)
		require.True(t, ecdsa.VerifyASN1(&key.PublicKey, digest, der), "%x", signature)
		zeroR, zeroS = zeroR || signature[0] == 0, zeroS || signature[half] == 0
	}
}

func TestLowSBoundary(t *testing.T) {
	one := big.NewInt(1)
	above := new(big.Int).Add(halfOrder, one)
	signature := Join(one, halfOrder)
	assert.True(t, IsLowS(signature))
	assert.Equal(t, signature, Join(one, above))
	assert.False(t, IsLowS(signature[1:]))
	above.FillBytes(signature[half:])
	assert.False(t, IsLowS(signature))
}

func TestRefusals(t *testing.T) {
	der := func(values ...*big.Int) []byte {
		data, err := asn1.Marshal(values)
		require.NoError(t, err)
		return data
	}
	one := big.NewInt(1)
	for _, data := range [][]byte{
		nil, der(one), der(one, one, one), append(der(one, one), 0),
		der(new(big.Int), one), der(one, big.NewInt(-1)), der(order, one), der(one, order),
		{0x30, 7, 2, 2, 0, 1, 2, 1, 1}, // r is padded
	} {
		_, err := FromDER(data)
		assert.Error(t, err, "%x", data)
	}
	_, err := ToDER(make([]byte, 63))
	require.Error(t, err)
}

func FuzzFromDER(f *testing.F) {
	f.Add([]byte{0x30, 6, 2, 1, 1, 2, 1, 1})
	f.Fuzz(func(t *testing.T, der []byte) {
		signature, err := FromDER(der)
		require.Equal(t, err == nil, IsLowS(signature))
	})
}
