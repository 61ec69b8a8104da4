package config_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
)

func TestAttestationSettings(t *testing.T) {
	dir, ca := t.TempDir(), attesttest.NewCA()
	root := save(t, dir, "root.pem", string(ca.PEM()))
	save(t, dir, "leaf.pem", string((&attesttest.CA{Cert: ca.Issue("leaf", ca.Key.Public())}).PEM()))
	load := func(text string) (*config.Config, error) {
		return config.Load(save(t, dir, "parley.yaml", text), config.Flags{})
	}
	c, err := load("attestation: {webauthn_packed: [root.pem], aaguids: [6A6A6A6A-6b6b-6c6c-6d6d-6e6e6e6e6e6e]}")
	require.NoError(t, err)
	assert.Contains(t, c.Files, root)
	policy := c.Attestation.Policy()
	assert.True(t, policy.Roots[attest.WebAuthnPacked].Equal(ca.Pool()))
	assert.Len(t, policy.Roots, 1)
	assert.Equal(t, []string{"6a6a6a6a-6b6b-6c6c-6d6d-6e6e6e6e6e6e"}, policy.AAGUIDs)
	assert.Equal(t, attest.DefaultCacheTime, policy.CacheTime)
	assert.False(t, policy.UnsafeFailOpen)

	for text, want := range map[string]string{
		"attestation: {tpm2: [missing.pem]}":  "missing.pem",
		"attestation: {tpm2: [parley.yaml]}":  "no certificate",
		"attestation: {tpm2: [leaf.pem]}":     "certificate of a CA",
		"attestation: {aaguids: [yubikey]}":   "not a UUID",
		"attestation: {revocation_cache: 0s}": "between 1s and 24h",
		"routes: [{path: /, min_tier: tpm}]":  "operator_attested, hardware",
	} {
		_, err := load(text)
		assert.ErrorContains(t, err, want, text)
	}
}
