package manifest_test

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const examples = "aitp/0.3/known-answer/signed-examples/manifest/"

var epoch = time.Unix(1711900000, 0).UTC()

func Example() {
	key, _ := keys.Generate(keys.Ed25519)
	ours, _ := manifest.Sign(manifest.Manifest{
		DisplayName:         "bob",
		HandshakeEndpoint:   "https://bob.example/aitp/handshake/hello",
		OfferedCapabilities: []string{"search"},
		PublishedAt:         time.Now(),
		ExpiresAt:           time.Now().Add(24 * time.Hour),
	}, key, rand.Reader)

	fetched, err := manifest.VerifyDocument(ours.Document(), time.Now())
	fmt.Println(fetched.DisplayName, fetched.OfferedCapabilities, err)
	// Output: bob [search] <nil>
}

func draft() manifest.Manifest {
	return manifest.Manifest{
		DisplayName: "bob", HandshakeEndpoint: "https://bob.example/hello", RevocationListURI: "https://bob.example/revoked",
		OfferedCapabilities: []string{"call"}, PublishedAt: epoch, ExpiresAt: epoch.Add(time.Hour),
	}
}

func signed(t testing.TB, m manifest.Manifest) (*manifest.Manifest, keys.Signer) {
	key, err := keys.FromSeed(keys.Ed25519, make([]byte, 32))
	require.NoError(t, err)
	out, err := manifest.Sign(m, key, rand.Reader)
	require.NoError(t, err)
	return out, key
}

func TestSignedExamples(t *testing.T) {
	for _, file := range testenv.Vectors(t, examples+"*.json") {
		data, err := os.ReadFile(file)
		require.NoError(t, err)
		var v struct{ Manifest json.RawMessage }
		require.NoError(t, json.Unmarshal(data, &v))
		m, err := manifest.Verify(v.Manifest, epoch)
		require.NoError(t, err, file)
		assert.Equal(t, epoch.Add(24*time.Hour), m.ExpiresAt)
	}
}

func TestSignReproducesTheExample(t *testing.T) {
	v := aitptest.Open(t, testenv.Vector(t, examples+"kat-keypair-001-manifest.json"))
	want, err := strictjson.Marshal(v.Get("manifest"))
	require.NoError(t, err)
	challenge, err := b64.Decode(v.Get("manifest/proof_of_possession/challenge").(string))
	require.NoError(t, err)
	_, key := signed(t, draft())
	m, err := manifest.Sign(manifest.Manifest{
		DisplayName: "kat-keypair-001", HandshakeEndpoint: "https://example.com/aitp/handshake",
		AcceptedTrustAnchors: []string{"https://idp.example.com/"}, OfferedCapabilities: []string{"macp.mode.task.v1"},
		PublishedAt: epoch, ExpiresAt: epoch.Add(24 * time.Hour),
	}, key, bytes.NewReader(challenge))
	require.NoError(t, err)
	assert.Equal(t, string(want), string(m.Object()))
}

func TestSignaturesHashedTwiceAreRefused(t *testing.T) {
	for name, c := range map[string]struct {
		path string
		want fault.Code
	}{
		"double_hash_signature":     {"manifest/signature", fault.ManifestSignatureInvalid},
		"double_hash_pop_signature": {"manifest/proof_of_possession/signature", fault.ManifestPoPFailed},
	} {
		v := aitptest.Open(t, testenv.Vector(t, examples+"kat-keypair-005-manifest.json"))
		data, err := json.Marshal(v.Set(c.path, v.Get("_must_not_verify/"+name)).Get("manifest"))
		require.NoError(t, err)
		_, err = manifest.Verify(data, epoch)
		assert.ErrorIs(t, err, c.want)
	}
}

func TestChecks(t *testing.T) {
	m, key := signed(t, draft())
	forged := aitptest.Sign(t, key, nil)
	type edits = aitptest.Object
	for _, c := range []struct {
		edits edits
		want  fault.Code
	}{
		{edits{}, ""},
		{edits{"display_name": strings.Repeat("é", 128)}, ""},
		{edits{"extensions": edits{}, "required_peer_capabilities": []any{}}, ""},
		{edits{"extensions/com.example": edits{"<&\u2028": nil}}, ""},
		{edits{"accepted_identity_types": []any{"spiffe"}, "accepted_signature_algorithms": []any{"p256"}}, ""},
		{edits{"handshake_endpoint": "http://127.0.0.1:80/"}, ""},
		{edits{"handshake_endpoint": "http://[::1]/"}, ""},
		{edits{"handshake_endpoint": "http://localhost/"}, ""},

		{edits{"version": "aitp/0.2", "aid": 1}, fault.ManifestVersionUnknown},
		{edits{"aid": "bob"}, fault.ManifestInvalid},
		{edits{"extensions": nil}, fault.ManifestInvalid},
		{edits{"display_name": strings.Repeat("é", 129)}, fault.ManifestInvalid},
		{edits{"handshake_endpoint": "http://bob.example/"}, fault.ManifestInvalid},
		{edits{"handshake_endpoint": "http://localhost.example/"}, fault.ManifestInvalid},
		{edits{"handshake_endpoint": "https://bob.example@eve.example/"}, fault.ManifestInvalid},
		{edits{"handshake_endpoint": "HTTPS://bob.example/"}, fault.ManifestInvalid},
		{edits{"handshake_endpoint": "https:///"}, fault.ManifestInvalid},
		{edits{"extensions/rfc-aitp-0008.revocation_list_uri": "file:///list"}, fault.ManifestInvalid},
		{edits{"extensions/rfc-aitp-0008.revocation_list_uri": nil}, fault.ManifestInvalid},
		{edits{"extensions/com.example": strings.Repeat("a", manifest.MaxSize)}, fault.ManifestInvalid},
		{edits{"accepted_trust_anchors": []any{"idp"}}, fault.ManifestInvalid},
		{edits{"offered_capabilities": []any{"a", "a"}}, fault.ManifestInvalid},
		{edits{"identity_hint/issuer": "https://idp.example"}, fault.ManifestInvalid},
		{edits{"identity_hint/issuer": "https://idp.example", "identity_hint/type": "oidc"}, fault.ManifestInvalid},
		{edits{"proof_of_possession/challenge": b64.Encode(make([]byte, 17))}, fault.ManifestInvalid},
		{edits{"more": 1, "handshake_endpoint": ""}, fault.ManifestInvalid},
		{edits{"more": 1, "expires_at": 1}, fault.UnknownField},
		{edits{"identity_hint/proof": "p"}, fault.UnknownField},
		{edits{"expires_at": epoch.Unix(), "proof_of_possession/signature": forged}, fault.ManifestExpired},
		{edits{"proof_of_possession/signature": forged, "signature": forged}, fault.ManifestPoPFailed},
		{edits{"signature": forged}, fault.ManifestSignatureInvalid},
	} {
		document := aitptest.Open(t, m.Document())
		for path, value := range c.edits {
			document.Set("manifest/"+path, value)
		}
		_, err := manifest.VerifyDocument(document.SignManifest("manifest", key).Bytes(), epoch)
		assert.Equal(t, c.want, fault.CodeOf(err), "%.80v: %v", c.edits, err)
	}
}

func TestAbsentIdentityTypesMeanOIDC(t *testing.T) {
	d := draft()
	d.AcceptedIdentityTypes = []string{}
	m, key := signed(t, d)
	assert.Equal(t, []string{}, m.AcceptedIdentityTypes)

	document := aitptest.Open(t, m.Document()).Delete("manifest/accepted_identity_types")
	m, err := manifest.VerifyDocument(document.SignManifest("manifest", key).Bytes(), epoch)
	require.NoError(t, err)
	assert.Equal(t, []string{identity.OIDC}, m.AcceptedIdentityTypes)
}

func TestSignKeepsWhatItIsGiven(t *testing.T) {
	plain, _ := signed(t, draft())
	d := draft()
	require.NoError(t, d.AID.UnmarshalText([]byte("aid:pubkey:ed25519:"+plain.AID.EncodedKey())))
	d.Extensions = map[string]json.RawMessage{"com.example": json.RawMessage(`[1]`)}
	m, _ := signed(t, d)
	assert.Equal(t, d.AID, m.AID)
	assert.Equal(t, d.RevocationListURI, m.RevocationListURI)
	assert.Equal(t, d.Extensions, m.Extensions)
}

func TestSignRefuses(t *testing.T) {
	other, _ := signed(t, draft())
	key, err := keys.Generate(keys.ES256)
	require.NoError(t, err)
	for name, change := range map[string]func(*manifest.Manifest){
		"another's AID": func(m *manifest.Manifest) { m.AID = other.AID },
		"no subject":    func(m *manifest.Manifest) { m.DisplayName = "" },
		"no time":       func(m *manifest.Manifest) { m.PublishedAt = time.Time{} },
		"plain HTTP":    func(m *manifest.Manifest) { m.RevocationListURI = "http://bob.example/" },
		"bad extension": func(m *manifest.Manifest) { m.Extensions = map[string]json.RawMessage{"a": []byte("{")} },
	} {
		d := draft()
		change(&d)
		_, err := manifest.Sign(d, key, rand.Reader)
		assert.ErrorIs(t, err, fault.ManifestInvalid, name)
	}
}

func FuzzVerifyDocument(f *testing.F) {
	m, _ := signed(f, draft())
	f.Add(m.Document())
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := manifest.VerifyDocument(data, epoch)
		if err != nil {
			require.Nil(t, got)
			require.NotEqual(t, fault.Internal, fault.CodeOf(err))
			return
		}
		require.Equal(t, m.AID, got.AID)
		require.Equal(t, m.OfferedCapabilities, got.OfferedCapabilities)
	})
}
