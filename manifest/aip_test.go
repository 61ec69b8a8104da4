package manifest_test

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

type object = map[string]any

// identityDocument returns a document with two keys, and the second's signer.
func identityDocument(t testing.TB) (d manifest.IdentityDocument, signer *keys.PrivateKey) {
	id, err := identity.ParseAIP("aip:web:example.com/agents/alice")
	require.NoError(t, err)
	d = manifest.IdentityDocument{ID: id, Name: "alice", Expires: epoch.Add(time.Hour)}
	for _, name := range []string{"key-1", "key-2"} {
		signer, err = keys.FromSeed(keys.Ed25519, []byte(strings.Repeat(name, 7)[:32]))
		require.NoError(t, err)
		d.Keys = append(d.Keys, manifest.DocumentKey{ID: name, Key: signer.Public(), ValidFrom: epoch, ValidUntil: epoch.Add(2 * time.Hour)})
	}
	return d, signer
}

// rewritten returns a document that is signed after edit has changed it.
func rewritten(t testing.TB, spell func([]byte) string, edit func(document, signersKey object)) []byte {
	data, err := manifest.SignIdentityDocument(identityDocument(t))
	require.NoError(t, err)
	var document object
	require.NoError(t, json.Unmarshal(data, &document))
	edit(document, document["public_keys"].([]any)[0].(object))
	data, _ = json.Marshal(document)
	canonical, err := strictjson.CanonicalWithout(data, "document_signature")
	require.NoError(t, err)
	_, signer := identityDocument(t)
	signature, err := signer.Sign(canonical)
	require.NoError(t, err)
	document["document_signature"] = spell(signature)
	data, _ = json.MarshalIndent(document, "", " ")
	return data
}

func TestIdentityDocumentRoundTrip(t *testing.T) {
	d, signer := identityDocument(t)
	d.ForbidEphemeralGrants, d.RequireAIP, d.MinimumPolicyProfile = true, true, "standard"
	data, err := manifest.SignIdentityDocument(d, signer)
	require.NoError(t, err)
	got, err := manifest.VerifyIdentityDocument(data, epoch)
	require.NoError(t, err)
	slices.Reverse(d.Keys) // the signer's comes first
	assert.Equal(t, &d, got)

	for _, at := range []time.Time{epoch.Add(-time.Second), d.Expires} {
		_, err = manifest.VerifyIdentityDocument(data, at)
		require.ErrorIs(t, err, fault.AIPIdentityUnresolvable, at)
	}
	for _, change := range [][2]string{{`"alice"`, `"alicia"`}, {`{`, `{"x":1,`}, {`{`, `{"name":"alice",`}} {
		_, err = manifest.VerifyIdentityDocument([]byte(strings.Replace(string(data), change[0], change[1], 1)), epoch)
		require.ErrorIs(t, err, fault.AIPIdentityUnresolvable, change)
	}
}

func TestSignIdentityDocumentRefuses(t *testing.T) {
	for name, edit := range map[string]func(*manifest.IdentityDocument){
		"an unlisted signer":    func(d *manifest.IdentityDocument) { d.Keys = d.Keys[:1] },
		"too many keys":         func(d *manifest.IdentityDocument) { d.Keys = slices.Repeat(d.Keys, 9) },
		"no identifier":         func(d *manifest.IdentityDocument) { d.ID = identity.AIP{} },
		"a key without dates":   func(d *manifest.IdentityDocument) { d.Keys[0].ValidUntil = time.Time{} },
		"aip:key with two keys": func(d *manifest.IdentityDocument) { d.ID, _ = identity.NewAIP(d.Keys[1].Key) },
	} {
		d, signer := identityDocument(t)
		edit(&d)
		_, err := manifest.SignIdentityDocument(d, signer)
		assert.Error(t, err, name)
	}
}

func TestIdentityDocumentsOfOthers(t *testing.T) {
	for _, spell := range []func([]byte) string{b64.Encode, base64.URLEncoding.EncodeToString, base64.StdEncoding.EncodeToString, hex.EncodeToString} {
		_, err := manifest.VerifyIdentityDocument(rewritten(t, spell, func(d, key object) {
			d["aip"], d["name"], d["protocols"], d["revocation"], key["use"] = "1.12", "Zoë <&>", []any{object{}}, nil, 1.5
			d["public_keys"] = append(d["public_keys"].([]any), object{"id": "next", "type": "ML-DSA"})
		}), epoch)
		require.NoError(t, err)
	}
	for want, edit := range map[string]func(d, key object){
		"not 1.x":          func(d, _ object) { d["aip"] = "2.0" },
		"AIP identifier":   func(d, _ object) { d["id"] = "aip:web:example.com" },
		"expired":          func(d, _ object) { delete(d, "expires") },
		"lacks its dates":  func(_, key object) { delete(key, "valid_from") },
		"has no id":        func(_, key object) { delete(key, "id") },
		"id of its own":    func(_, key object) { key["id"] = "key-1" },
		"is invalid":       func(_, key object) { key["public_key_multibase"] = "z11" },
		"valid now":        func(_, key object) { key["valid_until"] = epoch.Add(-time.Second) },
		"no key":           func(d, _ object) { d["public_keys"] = []any{} },
		"more than 16":     func(d, key object) { d["public_keys"] = slices.Repeat([]any{key}, 17) },
		"its own key":      func(d, key object) { d["id"] = "aip:key:ed25519:" + key["public_key_multibase"].(string) },
		"larger than":      func(d, _ object) { d["name"] = strings.Repeat("x", manifest.MaxSize) },
		"/mcp/require_aip": func(d, _ object) { d["protocols"] = object{"mcp": object{"require_aip": "yes"}} },
	} {
		_, err := manifest.VerifyIdentityDocument(rewritten(t, b64.Encode, edit), epoch)
		assert.ErrorIs(t, err, fault.AIPIdentityUnresolvable, want)
		assert.ErrorContains(t, err, want)
	}
}

func FuzzVerifyIdentityDocument(f *testing.F) {
	seed := rewritten(f, b64.Encode, func(d, _ object) { d["protocols"] = object{"mcp": object{"require_aip": true}} })
	want, err := manifest.VerifyIdentityDocument(seed, epoch)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := manifest.VerifyIdentityDocument(data, epoch); err != nil {
			require.ErrorIs(t, err, fault.AIPIdentityUnresolvable)
		} else {
			require.Equal(t, want, got)
		}
	})
}
