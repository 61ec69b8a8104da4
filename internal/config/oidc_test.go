package config_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

func TestMistakesInOIDCSettings(t *testing.T) {
	const issuer, key = "issuer: 'https://idp.example'", "O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"
	for text, reason := range map[string]string{
		"oidc: {" + issuer + ", subject: a}":                                                 "name a source",
		"oidc: {" + issuer + ", subject: a, client_id: a, token_command: [x]}":               "choose one",
		"oidc: {" + issuer + ", subject: a, unsafe_token_file: x, audience_binding: true}":   "cannot be chosen",
		"oidc: {" + issuer + ", subject: 'a*', client_id: a}":                                "exact",
		"oidc: {" + issuer + ", subject: a, client_id: a, token_endpoint: 'http://x.test'}":  "https://",
		"trust_anchors: [{issuer: 'http://idp.example'}]":                                    "not an issuer",
		"trust_anchors: [{" + issuer + "}, {" + issuer + "}]":                                "twice",
		"trust_anchors: [{" + issuer + ", keys: []}]":                                        "1 to 8",
		"trust_anchors: [{" + issuer + ", keys: [" + strings.Repeat(key+",", 9) + "]}]":      "1 to 8",
		"trust_anchors: [{" + issuer + ", keys: [short]}]":                                   "not a public key",
		"trust_anchors: [{" + issuer + ", keys: [" + key + "], jwks_uri: 'https://x.test'}]": "nothing is fetched",
		"offline: true\ntrust_anchors: [{" + issuer + "}]":                                   "needs its keys",
		"pinned_keys: [{subject: a, public_key: short}]":                                     "not a public key",
		`pinned_keys: [{subject: "a\nb", public_key: ` + key + "}]":                          "not a subject",
		"peers: [{name: a, subject: a}]":                                                     "needs its issuer",
		"peers: [{name: a, " + issuer + "}]":                                                 "not a subject",
		"peers: [{name: a, " + issuer + ", subject: 'a*b'}]":                                 "not last",
		"peers: [{name: a, " + issuer + ", subject: a, aid: '" + aid + "'}]":                 "not by both",
	} {
		_, err := config.Load(save(t, t.TempDir(), "parley.yaml", text), config.Flags{})
		assert.ErrorIs(t, err, fault.ConfigInvalid, text)
		assert.ErrorContains(t, err, reason, text)
	}
}
