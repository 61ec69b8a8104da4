package identity_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/keys"
)

const (
	edKey   = "O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"
	p256Key = "AweBDql0zqV3PmO4l_N-O-mgnnpf6blxpE0QZawqOpMR"
)

func ExampleParseAID() {
	plain, _ := identity.ParseAID("aid:pubkey:O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik")
	tagged, _ := identity.ParseAID("aid:pubkey:ed25519:O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik")
	fmt.Println(plain == tagged, plain.Key() == tagged.Key())
	// Output: false true
}

func newAgent(t require.TestingT, alg keys.Algorithm, seed []byte) (*keys.PrivateKey, identity.AID) {
	key, err := keys.FromSeed(alg, seed)
	require.NoError(t, err)
	aid, err := identity.NewAID(key.Public())
	require.NoError(t, err)
	return key, aid
}

func TestKnownKeyPairsAndThumbprints(t *testing.T) {
	var pairs, thumbprints struct{ Vectors []map[string]string }
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "aitp/0.2/known-answer/keypairs.json"), &pairs))
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "aitp/0.2/known-answer/jwk-thumbprints.json"), &thumbprints))
	require.NotEmpty(t, thumbprints.Vectors)
	aids := map[string]identity.AID{}
	for _, v := range pairs.Vectors {
		alg := keys.Ed25519
		if v["algorithm"] == "p256" {
			alg = keys.ES256
		}
		seed, err := hex.DecodeString(v["seed_hex"] + v["private_scalar_hex"])
		require.NoError(t, err)
		_, aid := newAgent(t, alg, seed)
		assert.Equal(t, v["aid"], aid.String())
		assert.Equal(t, v["pubkey_b64url"], aid.EncodedKey())
		aids[v["id"]] = aid
	}
	for _, v := range thumbprints.Vectors {
		key := aids[v["keypair_ref"]].Key()
		assert.Equal(t, v["jwk_canonical"], string(key.JWK()))
		assert.Equal(t, v["jkt"], key.Thumbprint())
	}
}

func TestAIDRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed := append([]byte{1}, rapid.SliceOfN(rapid.Byte(), 31, 31).Draw(t, "seed")...)
		_, aid := newAgent(t, rapid.SampledFrom([]keys.Algorithm{keys.Ed25519, keys.ES256}).Draw(t, "alg"), seed)
		data, err := json.Marshal(aid)
		require.NoError(t, err)
		var again identity.AID
		require.NoError(t, json.Unmarshal(data, &again))
		assert.Equal(t, aid, again)
	})
}

func TestParseAIDRefuses(t *testing.T) {
	point := func(first byte, size int) string { return b64.Encode(append([]byte{first}, make([]byte, size-1)...)) }
	for name, rest := range map[string]string{
		"no key":             "",
		"short":              edKey[1:],
		"padded":             edKey + "=",
		"spare bits set":     edKey[:42] + "l",
		"line break":         edKey[:20] + "\n" + edKey[21:],
		"untagged P-256":     p256Key,
		"tag of other curve": "p256:" + edKey,
		"two tags":           "ed25519:p256:" + p256Key,
		"unknown tag":        "rsa:" + edKey,
		"upper-case tag":     "ED25519:" + edKey,
		"small order":        point(1, 32),
		"off Ed25519":        point(2, 32),
		"not compressed":     "p256:" + point(4, 33),
		"off P-256":          "p256:" + b64.Encode(append([]byte{2}, bytes.Repeat([]byte{0xff}, 32)...)),
	} {
		aid, err := identity.ParseAID("aid:pubkey:" + rest)
		assert.Error(t, err, name)
		assert.True(t, aid.IsZero(), name)
	}
	_, err := identity.ParseAID(edKey)
	assert.Error(t, err)
	_, err = identity.NewAID(keys.PublicKey{})
	assert.Error(t, err)
}

func TestAIPKey(t *testing.T) {
	key, _ := newAgent(t, keys.Ed25519, make([]byte, 32))
	aip, err := identity.NewAIP(key.Public())
	require.NoError(t, err)
	raw, err := b64.Decode(edKey)
	require.NoError(t, err)
	for _, spelling := range [][]byte{raw, append([]byte{0xed, 0x01}, raw...)} {
		parsed, err := identity.ParseAIP("aip:key:ed25519:z" + base58.Encode(spelling))
		require.NoError(t, err)
		assert.Equal(t, aip, parsed)
	}
	public, ok := aip.Key()
	assert.True(t, ok)
	assert.Equal(t, key.Public(), public)
	assert.Empty(t, aip.DocumentURL())

	p256, _ := newAgent(t, keys.ES256, bytes.Repeat([]byte{5}, 32))
	_, err = identity.NewAIP(p256.Public())
	assert.Error(t, err)
}

func TestAIPWeb(t *testing.T) {
	aip, err := identity.ParseAIP("aip:web:Bob.Example/agents/Bob")
	require.NoError(t, err)
	assert.Equal(t, "aip:web:bob.example/agents/Bob", aip.String())
	assert.Equal(t, "https://bob.example/.well-known/aip/agents/Bob.json", aip.DocumentURL())
	_, ok := aip.Key()
	assert.False(t, ok)
}

func TestParseAIPRefuses(t *testing.T) {
	for _, text := range []string{
		"", "aip:web:a.example", "aip:web:a.example/", "aip:web:/a", "aip:web:a.example/../a", "aip:web:a.example//a",
		"aip:web:a.example:8443/a", "aip:web:u@a.example/a", "aip:web:a.example/a?b", "aip:web:a.example/a\n",
		"aip:web:-a.example/a", "aip:web:a.example/" + strings.Repeat("a", 512),
		"aip:key:ed25519:", "aip:key:ed25519:z", "aip:key:ed25519:z0OIl", "aip:key:ed25519:" + edKey,
		"aip:key:ed25519:z" + strings.Repeat("1", 32), "aip:key:ed25519:z" + strings.Repeat("2", 1<<20),
	} {
		_, err := identity.ParseAIP(text)
		assert.Error(t, err, "%.64q", text)
	}
}

func FuzzParseAID(f *testing.F) {
	for _, rest := range []string{edKey, "ed25519:" + edKey, "p256:" + p256Key} {
		f.Add("aid:pubkey:" + rest)
	}
	f.Fuzz(func(t *testing.T, text string) {
		aid, err := identity.ParseAID(text)
		if err != nil {
			require.True(t, aid.IsZero())
			return
		}
		plain, err := identity.NewAID(aid.Key())
		require.NoError(t, err)
		require.Equal(t, plain.String(), strings.Replace(text, ":ed25519:", ":", 1))
	})
}

func FuzzParseAIP(f *testing.F) {
	f.Add("aip:web:Bob.example/agents/bob")
	f.Add("aip:key:ed25519:z4zvwRjXUKGfvwnParsHAS3HuSVzV5cA4McphgmoCtajS")
	f.Fuzz(func(t *testing.T, text string) {
		aip, err := identity.ParseAIP(text)
		if err != nil {
			require.True(t, aip.IsZero())
			return
		}
		again, err := identity.ParseAIP(aip.String())
		require.NoError(t, err)
		require.Equal(t, aip, again)
	})
}
