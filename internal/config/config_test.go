package config_test

import (
	"crypto/x509"
	"encoding/pem"
	"io/fs"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/config/yamlfile"
)

const (
	aid    = "aid:pubkey:0UzgM_YG-XDHIoXIwGbZwe_YCyVS-sAjuFrCmlegKss"
	sample = `name: bob
url: https://Bob.example:443/
upstream: http://127.0.0.1:8080/agent/
clock_skew: 90 s
limits: {body: 8MiB}
socket: {path: run/p.sock, users: [1234], mode: 0660}
peers:
  - {name: alice, aid: “` + aid + `=”, endpoints: HTTPS://Alice.example/, allow: [call, "tool:*"]}
routes:
  - {path: /reports/, methods: [get], capability: reports.read}
  - {path: /store, access: open}
  - path: /
`
)

func save(t *testing.T, dir, name, text string) string {
	t.Helper()
	file := filepath.Join(dir, name)
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func TestLoad(t *testing.T) {
	dir := t.TempDir()
	c, err := config.Load(save(t, dir, "parley.yaml", sample), config.Flags{Name: "robert"})
	require.NoError(t, err)
	assert.Equal(t, "robert", c.Name, "a flag wins")
	assert.Equal(t, "https://bob.example", c.URL.String())
	assert.Equal(t, "http://127.0.0.1:8080/agent", c.Upstream.String())
	assert.Equal(t, config.Duration(90*time.Second), c.ClockSkew)
	assert.Equal(t, config.Size(8<<20), c.Limits.Body)
	assert.Equal(t, config.Socket{Path: filepath.Join(dir, "run", "p.sock"), Mode: 0o660, Users: []config.User{1234}}, c.Socket)
	assert.Equal(t, []config.Peer{{Name: "alice", AID: aid, Endpoints: []string{"https://alice.example"}, Allow: []string{"call", "tool:*"}}}, c.Peers)
	assert.Equal(t, []config.Route{
		{Path: "/reports", Methods: []string{"GET"}, Capability: "reports.read", Access: config.AccessGranted},
		{Path: "/store", Access: config.AccessOpen},
		{Path: "/", Capability: "call", Access: config.AccessGranted},
	}, c.Routes)
}

func TestDefaults(t *testing.T) {
	c, err := config.Load("", config.Flags{})
	require.NoError(t, err)
	assert.Equal(t, config.Size(64<<20), c.Limits.Body)
	assert.Equal(t, config.Duration(time.Minute), c.ClockSkew)
	assert.Equal(t, fs.FileMode(0o600), c.Socket.FileMode())
}

var mistakes = map[string]string{
	"routes: [{path: '/:tenant/admin'}]":             "as in /{tenant}/admin",
	"routes: [{path: '/<tenant>/admin'}]":            "would be taken literally",
	"routes: [{path: '/[tenant]/admin'}]":            "would be taken literally",
	"routes: [{path: '/files/{name}.json'}]":         "would be taken literally",
	"routes: [{path: '/files/{path...}'}]":           "would be taken literally",
	"routes: [{path: '/${TENANT}/admin'}]":           "would be taken literally",
	"routes: [{path: '/{a}/x'}, {path: '/{b}/x'}]":   "give the wildcard one name",
	"routes: [{path: '/{a}/x'}, {path: '/y/{b}'}]":   "both cover /y/x",
	"routes: [{path: /, unsafe_client_roots: true}]": "only a route with `protocol: mcp`",

	"name: parley":                      "belongs to the socket's own API",
	"name: bob.lan":                     "line 1: name: ",
	"listen: 8443":                      "is not HOST:PORT",
	"url: http://bob.example":           "for loopback addresses only",
	"url: http://localhost":             "the listener speaks TLS",
	"url: https://bob.example/a":        "without a path",
	"upstream: 127.0.0.1:8080":          "for example http://127.0.0.1:8080",
	"upstream: http://a.example/?q":     "cannot hold a query",
	"tls: off\nlisten: ':8443'":         "needs `url`",
	"tls: false":                        "write `off`",
	"tls: {cert: a}":                    "needs both cert and key",
	"tls: {cert: a, key: b}":            "tls: open ",
	"ca: parley.yaml":                   "holds no certificate",
	"clock_skew: 60":                    "is not a duration",
	"clock_skew: 1h":                    "between 1s and 5m",
	"limits: {body: 8MB}":               "is not a size",
	"limits: {body: 999999999999GiB}":   "at most 1024GiB",
	"socket: {mode: 0440}":              "is not a mode",
	"socket: {users: [no-such-user]}":   "has no user",
	"socket: {users: [&root null]}":     "empty item",
	"offers: ['a*b']":                   "is not last",
	"services: [{sign: jkt-jwt}]":       "needs a url",
	"peers: [{name: a}]":                "needs an aid",
	"peers: [{name: a, aid: b}]":        "an AID begins with",
	"routes: [{path: /a/*}]":            "not a plain path",
	"routes: [{path: /a/../b}]":         "not a plain path",
	"routes: [{path: '/a '}]":           "not a plain path",
	"routes:\n- path: |\n    /a\n":      "not a plain path",
	"routes:\n- path: /a\n  methods:":   "line 3: methods: the list is empty",
	"routes: [{path: /a}, {path: /a/}]": "two routes cover /a",
	"routes: [{path: /a}, {path: /A}]":  "differ only in case",
	"routes: [{path: /s}, {path: /ſ}]":  "differ only in case",

	"routes: [{path: /, access: open, capability: a}]":                  "asks for no capability",
	"routes: [{path: /, capability: parley.peer}]":                      "opens no route",
	"peers: [{name: a, aid: " + aid + ", endpoints: http://a.example}]": "for loopback addresses only",
}

func TestMistakes(t *testing.T) {
	dir := t.TempDir()
	for text, want := range mistakes {
		_, err := config.Load(save(t, dir, "parley.yaml", text), config.Flags{})
		assert.Equal(t, fault.ConfigInvalid, fault.CodeOf(err), text)
		assert.ErrorContains(t, err, want, text)
	}
}

func TestAMistakenFlagIsNamed(t *testing.T) {
	for want, flags := range map[string]config.Flags{"--name": {Name: "A"}, "--listen": {Listen: "a"}, "--url": {URL: "a"}, "--upstream": {Upstream: "a"}} {
		_, err := config.Load("", flags)
		assert.ErrorContains(t, err, want+": ")
	}
}

func TestCertificatesAsWindowsSavesThem(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	dir := t.TempDir()
	for name, block := range map[string]*pem.Block{"a.crt": {Type: "CERTIFICATE", Bytes: server.Certificate().Raw}, "a.key": {Type: "PRIVATE KEY", Bytes: key}} {
		save(t, dir, name, "\ufeff"+strings.ReplaceAll(string(pem.EncodeToMemory(block)), "\n", "\r\n"))
	}
	c, err := config.Load(save(t, dir, "parley.yaml", "tls: {cert: a.crt, key: a.key}\nca: a.crt"), config.Flags{})
	require.NoError(t, err)
	_, err = c.Certificate.Leaf.Verify(x509.VerifyOptions{Roots: c.Roots})
	require.NoError(t, err)
	assert.Contains(t, c.Files, filepath.Join(dir, "a.key"))
}

func TestPastedValuesLoadTheSame(t *testing.T) {
	const text = `http3: SWITCH
pinned_keys: [{subject: a, public_key: <KEY>}]
trust_anchors: [{issuer: "https://login.example", keys: <KEY>}]
tenants: {keys: [{tenantId: a, keyId: b, status: ACTIVE, publicKeyBase64: <0UzgM/YG+XDHIoXIwGbZwe/YCyVS+sAjuFrCmlegKss>}]}
agent_provider: {agents: [{name: a, jkt: <KEY>}]}
key_url: https://bob.example
`
	load := func(off, before, after string) []any {
		spelled := strings.NewReplacer("SWITCH", off, "<", before, ">", after, "KEY", strings.TrimPrefix(aid, "aid:pubkey:")).Replace(text)
		c, err := config.Load(save(t, t.TempDir(), "parley.yaml", spelled), config.Flags{})
		require.NoError(t, err, spelled)
		require.True(t, c.HTTP3.Off)
		return []any{c.Peers, c.TrustAnchors, c.AgentProvider, c.Tenants.Keys[0].Verifier}
	}
	want := load("off", "", "")
	assert.Equal(t, want, load("Off", `' "`, `=" '`))
	assert.Equal(t, want, load("false", "“", "=”"))
}

// Whatever is decoded has been checked. This stops short of Load, which would
// open the files that the input names.
func FuzzDecode(f *testing.F) {
	f.Add(sample)
	for text := range mistakes {
		f.Add(text)
	}
	defaults, err := config.Load("", config.Flags{})
	require.NoError(f, err)
	accepted := *defaults
	require.NoError(f, yamlfile.Decode([]byte(sample), &accepted), "no seed would get past the decoder")
	f.Fuzz(func(t *testing.T, text string) {
		c := *defaults
		if yamlfile.Decode([]byte(text), &c) != nil {
			return
		}
		require.NoError(t, c.Check())
		for _, peer := range c.Peers {
			require.NoError(t, peer.Check())
		}
		for _, checked := range c.Routes {
			again := checked
			require.NoError(t, again.Check())
			require.Equal(t, checked, again)
		}
	})
}
