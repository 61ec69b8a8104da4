package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

func load(t *testing.T, text string) (*config.Config, error) {
	return config.Load(save(t, t.TempDir(), "parley.yaml", text), config.Flags{})
}

func TestAGuardCannotBeLeftBlank(t *testing.T) {
	for prefix, keys := range map[string][]string{
		"":                       {"require_aip", "minimum_policy_profile", "allow_ephemeral_grants", "offline", "store"},
		"routes:\n- path: /\n  ": {"capability", "access", "protocol", "min_tier", "anonymous_writes", "cost", "domain", "require_aip"},
		"attribution:\n  ":       {"min_tier", "anonymous_writes"},
		"signatures:\n  ":        {"strict"},
		"services:\n- url: https://a.example\n  ":   {"aip"},
		"peers:\n- name: a\n  aid: " + aid + "\n  ": {"no_follow", "mutual_auth"},
	} {
		for _, key := range keys {
			for _, blank := range []string{"", " ''", ` " "`, " ~", " null", " # set later", " &a ''"} {
				_, err := load(t, prefix+key+":"+blank+"\n")
				assert.ErrorContains(t, err, key+": the value is blank", "%s:%s", key, blank)
			}
		}
	}
	_, err := load(t, "name:\nupstream:\nmonitor: ''\npeers:\nroutes: [{path: /, card: ''}]")
	assert.NoError(t, err, "a blank that weakens nothing")
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"": "parley.yaml is empty", "\n \n": "parley.yaml is empty", "# routes:\n---\n": "parley.yaml is empty",
		"routes:\n# - {path: /admin}": "`routes` is empty", "attestation:\n  aaguids:": "every model", "name: bob": "",
	} {
		c, err := load(t, text)
		require.NoError(t, err, text)
		if want == "" {
			assert.Empty(t, c.Warnings())
		} else {
			assert.Contains(t, fmt.Sprint(c.Warnings()), want, text)
		}
	}
	defaults, err := config.Load("", config.Flags{})
	require.NoError(t, err)
	assert.Empty(t, defaults.Warnings(), "no file is not an empty file")
}

func TestSettingsThatCannotWork(t *testing.T) {
	const (
		aauth = "services: [{url: 'https://s.example', sign: aauth}]\n"
		key   = "tenants: {hosts: {a.example: acme}, keys: [{tenantId: %s, keyId: k, status: %s, publicKeyBase64: 'O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik='}]}"
		front = "forward_auth: {proxy: nginx, listen: '127.0.0.1:9000'}\n"
	)
	for text, want := range map[string]string{
		aauth + "url: https://a.example:8443":                             "no port",
		"agent_provider: {}\nkey_url: https://a.example:8443":             "no port",
		aauth + "url: https://a.example:8443\nkey_url: https://k.example": "",
		aauth + "url: https://a.example:443":                              "",
		fmt.Sprintf(key, "acne", "ACTIVE"):                                "gives none to its tenant acne",
		fmt.Sprintf(key, "gone", "REVOKED"):                               "",
		fmt.Sprintf(key, "acme", "ACTIVE"):                                "",
		front + "listen: 127.0.0.1:9000":                                  "`listen` and `forward_auth.listen`",
		front + "listen: ':9000'":                                         "`listen` and `forward_auth.listen`",
		front + "monitor: localhost:9000":                                 "`monitor` and `forward_auth.listen`",
		"monitor: 127.0.0.1:8443":                                         "`listen` and `monitor`",
		front + "listen: 127.0.0.2:9000":                                  "",
		"listen: 127.0.0.1:0\nmonitor: 127.0.0.1:0":                       "",
	} {
		c, err := load(t, text)
		require.NoError(t, err, text)
		if want == "" {
			assert.NoError(t, c.CheckUsable(), text)
		} else {
			assert.ErrorContains(t, c.CheckUsable(), want, text)
		}
	}
}

func TestAFileThatWentBadHidesNoChangeToAnother(t *testing.T) {
	dir := t.TempDir()
	save(t, dir, "a.json", `{"name":"a"}`)
	save(t, dir, "b.json", `{"name":"b"}`)
	path := save(t, dir, "parley.yaml", "routes: [{path: /a, protocol: a2a, card: a.json}, {path: /b, protocol: a2a, card: b.json}]")
	first, err := config.Load(path, config.Flags{})
	require.NoError(t, err)

	save(t, dir, "a.json", `{"name":"edited"}`)
	require.NoError(t, os.Remove(filepath.Join(dir, "b.json")))
	next, err := config.Reload(path, config.Flags{}, first)
	require.NoError(t, err)
	assert.Equal(t, `{"name":"edited"} {"name":"b"}`, fmt.Sprintf("%s %s", next.Routes[0].CardJSON, next.Routes[1].CardJSON))
}

func TestReloadKeepsTheEarlierContentOfAFileThatWentBad(t *testing.T) {
	dir := t.TempDir()
	const routes = "routes: [{path: /a2a, protocol: a2a, card: %s, capability: %s}]"
	save(t, dir, "card.json", `{"name":"first"}`)
	first, err := config.Load(save(t, dir, "parley.yaml", fmt.Sprintf(routes, "card.json", "call")), config.Flags{})
	require.NoError(t, err)

	require.NoError(t, os.Remove(filepath.Join(dir, "card.json")))
	next := first
	for range 2 {
		next, err = config.Reload(save(t, dir, "parley.yaml", fmt.Sprintf(routes, "card.json", "admin")), config.Flags{}, next)
		require.NoError(t, err)
		assert.Equal(t, `admin {"name":"first"}`, next.Routes[0].Capability+" "+string(next.Routes[0].CardJSON))
		assert.ErrorIs(t, next.Outdated, fault.ConfigInvalid)
	}
	_, err = config.Reload(save(t, dir, "parley.yaml", fmt.Sprintf(routes, "other.json", "admin")), config.Flags{}, next)
	assert.ErrorIs(t, err, fault.ConfigInvalid, "a file that was never good")
}
