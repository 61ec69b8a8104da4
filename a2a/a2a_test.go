package a2a_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/a2a"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestTheSampleCardsCanBeSignedAndVerified(t *testing.T) {
	files := must(filepath.Glob("../testdata/cards/*.json"))
	require.NotEmpty(t, files)
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		key, other := must(keys.Generate(alg)), must(keys.Generate(alg))
		var set struct{ Keys []keys.PublicKey }
		require.NoError(t, json.Unmarshal(a2a.KeySet(key.Public()), &set))
		require.Equal(t, []keys.PublicKey{key.Public()}, set.Keys)

		for _, file := range files {
			unsigned := must(os.ReadFile(file))
			card := must(a2a.Sign(unsigned, key, "https://bob.example/keys"))
			signed, err := a2a.Verify(card, key.Public())
			require.NoError(t, err, file)
			assert.Contains(t, string(signed), "localhost", "%s: the interfaces are signed", file)
			assert.Equal(t, signed, must(a2a.Verify(must(a2a.Sign(card, other, "")), other.Public())), "%s: signing again adds nothing", file)

			for name, bad := range map[string][]byte{
				"unsigned":    unsigned,
				"altered":     bytes.ReplaceAll(card, []byte("localhost"), []byte("elsewhere")),
				"another key": must(a2a.Sign(card, other, "")),
				"truncated":   card[1:],
			} {
				signed, err := a2a.Verify(bad, key.Public())
				assert.ErrorIs(t, err, fault.CardInvalid, "%s: %s", file, name)
				assert.Nil(t, signed)
			}
		}
	}
}

func TestVerifyLeavesOutWhatIsNotSigned(t *testing.T) {
	key := must(keys.Generate(keys.Ed25519))
	card := must(a2a.Sign([]byte(`{"url":"https://bob.example"}`), key, ""))
	card = bytes.Replace(card, []byte("bob.example"), []byte("mallory.example"), 1)
	require.True(t, bytes.HasPrefix(card, []byte(`{"url":"https://mallory.example"`)))
	assert.NotContains(t, string(must(a2a.Verify(card, key.Public()))), "mallory")
}

func TestSignRefusesAnAmbiguousCard(t *testing.T) {
	_, err := a2a.Sign([]byte(`{"name":"a","name":"b"}`), must(keys.Generate(keys.Ed25519)), "")
	assert.Equal(t, "card_invalid", string(fault.CodeOf(err)))
}

// The official Python SDK signed this card with the all-zero seed, under a key ID of its own.
func TestVerifyACardThatAnSDKSigned(t *testing.T) {
	key := must(keys.FromSeed(keys.Ed25519, make([]byte, 32)))
	signed, err := a2a.Verify(must(os.ReadFile("testdata/python-sdk.json")), key.Public())
	require.NoError(t, err)
	assert.Contains(t, string(signed), "Uggla")
}
