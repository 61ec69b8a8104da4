package handshake

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
)

func snapshot(t testing.TB, a *agent, entries ...Revocation) []byte {
	data, err := SignRevocationList(RevocationList{Issuer: a.aid(), PublishedAt: epoch, ExpiresAt: epoch.Add(48 * time.Hour), Entries: entries}, a)
	require.NoError(t, err)
	return data
}

func TestRevocationList(t *testing.T) {
	for _, alg := range suites {
		a, entry := newAgent(t, alg, 1), Revocation{otherID, epoch, "key_compromised"}
		list, err := VerifyRevocationList(snapshot(t, a, entry), a.aid(), epoch)
		require.NoError(t, err)
		assert.Equal(t, []Revocation{entry}, list.Entries)
		assert.True(t, list.Revoked(otherID))

		empty, err := VerifyRevocationList(snapshot(t, a), a.aid(), epoch)
		require.NoError(t, err)
		assert.False(t, empty.Revoked(otherID))

		_, err = SignRevocationList(*list, newAgent(t, alg, 2))
		assert.ErrorIs(t, err, fault.RevocationSnapshotSignatureInvalid)
		_, err = VerifyRevocationList(snapshot(t, newAgent(t, alg, 2)), a.aid(), epoch)
		assert.ErrorIs(t, err, fault.TCTRevoked)
	}
}

func TestRevocationListChecks(t *testing.T) {
	a := newAgent(t, keys.Ed25519, 1)
	wrapped := aitptest.Sign(t, a, aitptest.Open(t, snapshot(t, a)).Delete("signature").Bytes())
	for _, c := range []struct {
		path  string
		value any
		want  fault.Code
	}{
		{"revocation_list/extensions", edits{"a": 1}, ""},
		{"revocation_list/published_at", at(-86400), ""},
		{"revocation_list/published_at", at(300), ""},
		{"more", 1, fault.RevocationSnapshotInvalid},
		{"revocation_list/version", "aitp/0.2", fault.RevocationSnapshotInvalid},
		{"revocation_list/entries", nil, fault.RevocationSnapshotInvalid},
		{"revocation_list/entries", []any{edits{"jti": strings.ToUpper(otherID), "revoked_at": 1}}, fault.RevocationSnapshotInvalid},
		{"revocation_list/extensions", edits{"a": strings.Repeat("a", maxSnapshotSize)}, fault.RevocationSnapshotInvalid},
		{"revocation_list/more", 1, fault.UnknownField},
		{"signature", wrapped, fault.RevocationSnapshotSignatureInvalid},
		{"revocation_list/expires_at", at(0), fault.TCTRevoked},
		{"revocation_list/published_at", at(-86401), fault.TCTRevoked},
		{"revocation_list/published_at", at(301), fault.TCTRevoked},
	} {
		m := aitptest.Open(t, snapshot(t, a)).Set(c.path, c.value)
		if c.path != "signature" {
			body, err := strictjson.Marshal(m.Get("revocation_list"))
			require.NoError(t, err)
			m.Set("signature", aitptest.Sign(t, a, body))
		}
		_, err := VerifyRevocationList(m.Bytes(), a.aid(), epoch)
		assert.Equal(t, c.want, fault.CodeOf(err), "%s = %.40v: %v", c.path, c.value, err)
	}
}
