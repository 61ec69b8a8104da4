package handshake

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
)

func TestPinnedKeyProof(t *testing.T) {
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		key, otherKey := newAgent(t, alg, 1), newAgent(t, alg, 2)
		sender, other := key.aid(), otherKey.aid()
		binding := pinnedBinding{identity.Binding{Sender: sender, Receiver: other, Nonce: [16]byte{7}}, "id", time.Unix(1711900000, 0), key.Manifest.Version}
		pinned := func(keys.PublicKey) bool { return true }
		d, err := provePinnedKey(key, "alice", binding)
		require.NoError(t, err)
		require.NoError(t, d.verifyPinnedKey(binding, pinned))

		err = d.verifyPinnedKey(binding, func(keys.PublicKey) bool { return false })
		assert.ErrorIs(t, err, fault.IdentityFailed)
		assert.ErrorContains(t, err, sender.String())

		for name, change := range map[string]func(*pinnedBinding){
			"sender":   func(b *pinnedBinding) { b.Sender = other },
			"receiver": func(b *pinnedBinding) { b.Receiver = sender },
			"id":       func(b *pinnedBinding) { b.messageID = "other" },
			"time":     func(b *pinnedBinding) { b.timestamp = b.timestamp.Add(time.Second) },
			"nonce":    func(b *pinnedBinding) { b.Nonce[15]++ },
		} {
			changed := binding
			change(&changed)
			assert.ErrorIs(t, d.verifyPinnedKey(changed, pinned), fault.IdentityFailed, name)
		}

		d.Proof = aitptest.Sign(t, key, []byte("id|1711900000"))
		assert.ErrorIs(t, d.verifyPinnedKey(binding, pinned), fault.IdentityFailed, "a proof over the id and time alone")
		_, err = provePinnedKey(otherKey, "alice", binding)
		assert.Error(t, err)
	}
}

func TestDescriptorShape(t *testing.T) {
	const oidc, pinned = `"type":"oidc","subject":"a","proof":"p"`, `"type":"pinned_key","subject":"a","proof":"p"`
	const issuer, key = `,"issuer":"https://idp.example"`, `,"public_key":"` + otherKey + `"`
	for members, want := range map[string]fault.Code{
		oidc + issuer: "", pinned + key: "",

		oidc:                                 fault.IdentityFailed,
		oidc + issuer + key:                  fault.IdentityFailed,
		oidc + issuer + `,"public_key":""`:   fault.IdentityFailed,
		oidc + issuer + `,"public_key":null`: fault.IdentityFailed,
		pinned:                               fault.IdentityFailed,
		pinned + `,"public_key":"MCowBQYDK2VwAyEA` + otherKey + `"`: fault.IdentityFailed, // SPKI
		`"type":"oidc","proof":"p"` + issuer:                        fault.IdentityFailed,
		`"type":"oidc","subject":"a"` + issuer:                      fault.IdentityFailed,
		`"type":"did","subject":"a","proof":"p"`:                    fault.IdentityFailed,
		`"type":"x509","subject":"a","proof":"p","chain":[]`:        fault.IdentityFailed,
		pinned + key + `,"chain":[]`:                                fault.UnknownField,
	} {
		_, err := parseDescriptor([]byte("{" + members + "}"))
		assert.Equal(t, want, fault.CodeOf(err), members)
	}
}

func FuzzParseDescriptor(f *testing.F) {
	f.Add([]byte(`{"type":"pinned_key","subject":"a","proof":"p","public_key":"` + strings.Repeat("A", 43) + `"}`))
	f.Add([]byte(`{"type":"oidc","subject":"a","proof":"p","issuer":"https://idp.example","extensions":{"a":null}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := parseDescriptor(data)
		if err != nil {
			require.Contains(t, []fault.Code{fault.IdentityFailed, fault.UnknownField}, fault.CodeOf(err))
			return
		}
		data, err = d.marshal()
		require.NoError(t, err)
		again, err := parseDescriptor(data)
		require.NoError(t, err)
		require.Equal(t, d, again)
	})
}
