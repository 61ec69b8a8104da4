package aitp_test

import (
	"bytes"
	"crypto/elliptic"
	"math/big"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

func TestSignatureTags(t *testing.T) {
	input := []byte("input")
	for alg, verifies := range map[keys.Algorithm]map[string]bool{
		keys.Ed25519: {"": true, "ed25519.": true, "p256.": false},
		keys.ES256:   {"": false, "ed25519.": false, "p256.": true},
	} {
		key, err := keys.Generate(alg)
		require.NoError(t, err)
		s, err := aitp.Sign(key, input)
		require.NoError(t, err)
		bare := strings.TrimPrefix(s.String(), "p256.")
		for tag, want := range verifies {
			require.NoError(t, s.UnmarshalText([]byte(tag+bare)))
			assert.Equal(t, want, s.Verify(key.Public(), input), "%s tagged %q", alg, tag)
		}
		for _, text := range []string{"", "rsa." + bare, "p256.ed25519." + bare, bare + "==", bare[1:]} {
			assert.Error(t, s.UnmarshalText([]byte(text)), text)
		}
		assert.False(t, aitp.Signature{}.Verify(key.Public(), input))
	}
}

func TestHighSIsRefused(t *testing.T) {
	key, err := keys.Generate(keys.ES256)
	require.NoError(t, err)
	raw, err := key.Sign([]byte("input"))
	require.NoError(t, err)
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(raw[32:])).FillBytes(raw[32:])
	require.True(t, key.Public().Verify([]byte("input"), raw), "it is valid ECDSA")
	var s aitp.Signature
	require.NoError(t, s.UnmarshalText([]byte("p256."+b64.Encode(raw))))
	assert.False(t, s.Verify(key.Public(), []byte("input")))
}

func TestNewID(t *testing.T) {
	for _, fill := range []byte{0, 0xff} {
		id, err := aitp.NewID(bytes.NewReader(bytes.Repeat([]byte{fill}, 16)))
		require.NoError(t, err)
		assert.NoError(t, id.UnmarshalText([]byte(id)))
	}
	_, err := aitp.NewID(strings.NewReader("too short"))
	assert.Error(t, err)
}

type document struct {
	Time  aitp.Time       `json:"time"`
	Set   aitp.Set        `json:"set,omitzero"`
	Text  aitp.Text       `json:"text,omitzero"`
	Ext   aitp.Extensions `json:"ext,omitzero"`
	Inner []struct {
		Name string `json:"name"`
	} `json:"inner,omitzero"`
}

var documents = map[string]fault.Code{
	`{"time":0}`: "",
	`{"time":1,"set":["a\u0085b","A","a"],"ext":{"a":null,"b":{"c":[null]}}}`: "",

	`{"time":1,"Time":1}`:                     fault.UnknownField,
	`{"time":1,"inner":[{"name":"a","b":1}]}`: fault.UnknownField,
	`{"other":1}`:                             fault.UnknownField,

	`null`:                           fault.InvalidEnvelope,
	`[]`:                             fault.InvalidEnvelope,
	`{}`:                             fault.InvalidEnvelope,
	`{"time":1} {}`:                  fault.InvalidEnvelope,
	`{"time":-0}`:                    fault.InvalidEnvelope,
	`{"time":1.0}`:                   fault.InvalidEnvelope,
	`{"time":1e3}`:                   fault.InvalidEnvelope,
	`{"time":"1"}`:                   fault.InvalidEnvelope,
	`{"time":253402300800}`:          fault.InvalidEnvelope,
	`{"time":1,"time":1}`:            fault.InvalidEnvelope,
	`{"time":1,"ext":{"a":1,"a":1}}`: fault.InvalidEnvelope,
	`{"time":1,"ext":null}`:          fault.InvalidEnvelope,
	`{"time":1,"text":""}`:           fault.InvalidEnvelope,
	`{"time":1,"inner":[{}]}`:        fault.InvalidEnvelope,
	`{"time":1,"inner":[null]}`:      fault.InvalidEnvelope,
	`{"time":1,"set":[""]}`:          fault.InvalidEnvelope,
	`{"time":1,"set":["a","a"]}`:     fault.InvalidEnvelope,
	`{"time":1,"set":["a b"]}`:       fault.InvalidEnvelope,
	`{"time":1,"set":["a\ufeff"]}`:   fault.InvalidEnvelope,
	`{"time":1,"set":["a\u2028"]}`:   fault.InvalidEnvelope,
}

func TestRead(t *testing.T) {
	for text, want := range documents {
		assert.Equal(t, want, fault.CodeOf(aitp.Read([]byte(text), new(document), "test", fault.InvalidEnvelope)), text)
	}
}

func TestExtensionsHoldWhatWasSigned(t *testing.T) {
	var d document
	require.NoError(t, aitp.Read([]byte(`{"time":1,"ext":{"n":9007199254740993}}`), &d, "test", fault.InvalidEnvelope))
	assert.Equal(t, "9007199254740992", string(d.Ext["n"]))
}

func FuzzRead(f *testing.F) {
	for text := range documents {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var d document
		if err := aitp.Read(data, &d, "test", fault.InvalidEnvelope); err != nil {
			require.Less(t, len(err.Error()), 2048, "a reason quotes little of a peer's text")
			return
		}
		require.NoError(t, d.Set.Check())
		require.GreaterOrEqual(t, d.Time, aitp.Time(0))
	})
}
