package aip

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/manifest"
)

// issuedAt returns a token of an hour's life, and the document of its time.
func (r *keyring) issuedAt(t *testing.T, now time.Time) (token string, documents [][]byte) {
	grant := delegation.Grant{To: r.id.AIP, Scope: []string{"call"}, Expires: now.Add(time.Hour)}
	token, err := delegation.Issue(delegation.Signer{ID: r.id.AIP, Key: r.signer(now)}, grant, now)
	require.NoError(t, err)
	document, err := r.documentAt(now)
	require.NoError(t, err)
	return token, [][]byte{document}
}

func TestAuditWeighsAGivenDocumentAgainstTheArchive(t *testing.T) {
	alice, archive, later := newRing(t), resolve.Archive(t.TempDir()), ringEpoch.AddDate(1, 0, 0)
	token, documents := alice.issuedAt(t, ringEpoch)
	audit, err := AuditOffline(token, archive, documents, ringEpoch, later)
	require.NoError(t, err)
	assert.Empty(t, audit.Doubts)

	document, err := manifest.VerifyIdentityDocument(documents[0], ringEpoch)
	require.NoError(t, err)
	require.NoError(t, archive.Note(document, ringEpoch))
	audit, err = AuditOffline(token, archive, nil, time.Time{}, later)
	require.NoError(t, err)
	assert.Empty(t, audit.Doubts)
	assert.WithinDuration(t, ringEpoch.Add(time.Hour), audit.At, 2*time.Second)

	for name, c := range map[string]struct {
		by      *keyring
		at      time.Time
		without fault.Code
	}{
		"another key under her name":     {newRing(t), ringEpoch, fault.AIPSignatureInvalid},
		"her key, past the dates we saw": {alice, later, fault.AIPKeyRevoked},
	} {
		token, documents := c.by.issuedAt(t, c.at)
		_, err := AuditOffline(token, archive, nil, c.at, later)
		require.ErrorIs(t, err, c.without, name)
		audit, err := AuditOffline(token, archive, documents, c.at, later)
		require.NoError(t, err, name)
		require.Len(t, audit.Doubts, 1, name)
		assert.Contains(t, audit.Doubts[0], "only the given document")
	}
}
