package config_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

func TestMistakesInSigning(t *testing.T) {
	service := func(settings string) string { return "services: [{url: 'https://api.example', " + settings + "}]" }
	provider := func(settings string) string { return "url: https://bob.example\nagent_provider: {" + settings + "}" }
	jkt := strings.Repeat("A", 43)
	for text, want := range map[string]string{
		service("sign: jwt"):                                         "not one of: jkt-jwt, hwk",
		service("dialect: python"):                                   "not one of: pypi-aauth",
		service("dialect: bare-agent"):                               "only for web-bot-auth",
		service("sign: tenant, dialect: keyid"):                      "not for `sign: tenant`",
		service("provider: 'https://idp.example/renew'"):             "only for aauth",
		service("sign: aauth, provider: 'http://idp.example/renew'"): "loopback",
		service("sign: aauth, provider: 'https://idp.example'"):      "/aauth/renew",
		service("sign: hwk, attest: true"):                           "only for neotoma",
		service("tag: a"):                                            "only for tenant",
		service("key_id: a"):                                         "only for tenant",
		service(`sign: tenant, key_id: 'a"b'`):                       "128 letters",
		service("sign: jwks_uri"):                                    "`url` or `key_url`",
		service("sign: aauth"):                                       "`url` or `key_url`",
		service("sign: web-bot-auth"):                                "`url` or `key_url`",
		service("sign: hwk}, {url: 'https://API.example:443'"):       "listed twice",
		"key_url: http://127.0.0.1":                                  "https:// only",
		"agent_provider: {agents: []}":                               "`url` or `key_url`",
		provider("token_life: 25h"):                                  "between 1m and 24h",
		provider("agents: [{name: a, jkt: abc}]"):                    "43 characters",
		provider("agents: [{name: a@b, jkt: " + jkt + "}]"):          "not a name",
		provider("agents: [{name: a, jkt: " + jkt + "}, {name: b, jkt: 'urn:jkt:sha-256:" + jkt + "'}]"): "enrolled twice",
	} {
		_, err := config.Load(save(t, t.TempDir(), "parley.yaml", text), config.Flags{})
		assert.ErrorIs(t, err, fault.ConfigInvalid, text)
		assert.ErrorContains(t, err, want, text)
	}
}

func TestTheURLFlagServesAProvider(t *testing.T) {
	cfg, err := config.Load(save(t, t.TempDir(), "parley.yaml", "agent_provider: {agents: []}"), config.Flags{URL: "https://bob.example"})
	require.NoError(t, err)
	assert.Equal(t, "https://bob.example", cfg.KeyOrigin().String())
	assert.EqualValues(t, time.Hour, cfg.AgentProvider.TokenLife)
}

func FuzzEndpoint(f *testing.F) {
	f.Add("https://idp.example:8443/aauth/renew")
	f.Fuzz(func(t *testing.T, text string) {
		var e, again config.Endpoint
		if e.UnmarshalText([]byte(text)) == nil {
			require.NoError(t, again.UnmarshalText([]byte(e.String())))
			assert.Equal(t, e, again)
			assert.True(t, e.Origin.Scheme == "https" || e.Origin.IsLoopback())
		}
	})
}
