package config_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
)

func TestACostIsNeverRoundedDown(t *testing.T) {
	for text, want := range map[string]config.Cost{"0": 0, "0.25": 25, "0.2500": 25, "0.251": 26, "0.0001": 1, "3": 300} {
		var got config.Cost
		require.NoError(t, got.UnmarshalText([]byte(text)))
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "-1", "$1", "1e-3", "NaN", "99999999999999999999"} {
		assert.Error(t, new(config.Cost).UnmarshalText([]byte(text)), text)
	}
}

func TestAIPSettings(t *testing.T) {
	const bob = "aip: 'aip:web:bob.example/agent'"
	load := func(text string) (*config.Config, error) {
		return config.Load(save(t, t.TempDir(), "parley.yaml", text), config.Flags{})
	}
	c, err := load("private_hosts: [Inside.example]\ntoken_hosts: ['Store.example:443', 'store.example:8443']\n" +
		"services: [{url: 'https://Bob.example:8443', " + bob + "}]\n" +
		"peers: [{name: bob, mutual_auth: true, endpoints: ['https://bob.example'], " + bob + "}]")
	require.NoError(t, err)
	assert.Equal(t, []string{"inside.example"}, c.PrivateHosts)
	assert.Equal(t, []string{"store.example", "store.example:8443"}, c.TokenHosts)

	for text, want := range map[string]string{
		"minimum_policy_profile: advanced":                          "advanced_policy",
		"minimum_policy_profile: strict":                            "simple",
		"private_hosts: ['*.example']":                              "not a host name",
		"token_hosts: ['https://store.example']":                    "not a host name",
		"services: [{url: 'https://api.bob.example', " + bob + "}]": "on the domain of",
		"services: [{url: 'http://bob.example', " + bob + "}]":      "must be https",
		"peers: [{name: bob, mutual_auth: true, " + bob + "}]":      "no endpoint",
		"peers: [{name: bob, mutual_auth: true, endpoints: ['https://bob.example', 'https://b.example'], " + bob + "}]": "on the domain of",
		"peers: [{name: bob, mutual_auth: true, endpoints: ['https://bob.example'], aid: '" + aid + "'}]":               "needs an aip:web",
	} {
		_, err := load(text)
		assert.ErrorContains(t, err, want, text)
	}
}
