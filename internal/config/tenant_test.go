package config_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/config"
)

func TestMistakesWithTenantsAndForwardAuth(t *testing.T) {
	const key = `{tenantId: acme, keyId: k1, status: ACTIVE, publicKeyBase64: "A6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg="}`
	keyWith := func(old, with string) string { return "tenants: {keys: [" + strings.Replace(key, old, with, 1) + "]}" }
	for text, want := range map[string]string{
		keyWith("ACTIVE", "active"):                            "not one of: ACTIVE",
		keyWith("status: ACTIVE,", ""):                         "needs a status",
		keyWith("k1", `"k 1"`):                                 "without spaces",
		keyWith("A6EH", ""):                                    "32 bytes",
		keyWith("}", "}, "+key):                                "two keys named k1",
		`tenants: {hosts: {a.example: x, "A.example:443": y}}`: "appears twice",
		`tenants: {hosts: {"*.example": x}}`:                   "not a host name",
		"require_aip: true\ntenants: {hosts: {a.example: x}}\nroutes: [{path: /, access: tenant}]": "hold no token",

		"tenants: {max_window: 2h}":                               "between 1s and 1h",
		"routes: [{path: /, access: tenant}]":                     "names none",
		"routes: [{path: /, access: tenant, protocol: a2a}]":      "holds no grant",
		"routes: [{path: /, access: tenant, capability: x}]":      "holds no grant",
		"routes: [{path: /, access: tenant, tags: []}]":           "empty",
		"routes: [{path: /, tags: [a]}]":                          "only a route with",
		"forward_auth: {listen: \"127.0.0.1:1\"}":                 "needs `proxy`: nginx",
		"forward_auth: {proxy: apache}":                           "not one of: nginx",
		"routes: [{path: /, covers: [query]}]":                    `write "@query"`,
		`forward_auth: {proxy: nginx, listen: "0.0.0.0:1"}`:       "beyond loopback",
		`forward_auth: {proxy: nginx, listen: ":1"}`:              "an IP address",
		"forward_auth: {proxy: nginx, sends_body: true}":          "cannot send a body",
		"forward_auth: {proxy: envoy, from: [10.0.0.5]}":          "not a network",
		"forward_auth: {proxy: envoy, group: 0}":                  "only a Unix socket",
		"store: {url: x}":                                         "line 1",
		"store: {}":                                               "redis://",
		"store: redis://:s3cret/x@host":                           "percent-encode",
		"store: redis://s3cret@host":                              "percent-encode",
		"store: redis://:s3cret@host?max_retries=3":               "redis://",
		"store: http://:s3cret@host":                              "redis://",
		"store: \"redis://:s3cret@host":                           "line 1",
		"store: redis://:s3cret@host\n  name: [\nstore: embedded": "line",
	} {
		_, err := config.Load(save(t, t.TempDir(), "parley.yaml", text), config.Flags{})
		if assert.ErrorContains(t, err, want, text) {
			assert.NotContains(t, err.Error(), "s3cret")
		}
	}
}

func TestForwardAuthAdmits(t *testing.T) {
	f := &config.ForwardAuth{}
	for remote, want := range map[string]bool{"127.0.0.1:9": true, "[::ffff:127.0.0.1]:9": true, "192.0.2.1:9": false, "": false} {
		assert.Equal(t, want, f.Admits(remote), remote)
	}
}
