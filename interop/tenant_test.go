package interop_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// A shopper is the tenant acme, which signs with npm's or PyPI's http-message-signatures.
type shopper struct {
	t                        *testing.T
	library, keyFile, public string
}

func newShopper(t *testing.T, library string) shopper {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	der, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(t, err)
	return shopper{t, library, writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})), base64.StdEncoding.EncodeToString(public)}
}

func (s shopper) registry(host string) string {
	return fmt.Sprintf("tenants: {hosts: {%q: acme}, keys: [{tenantId: acme, keyId: k1, status: ACTIVE, publicKeyBase64: %q}]}\n", host, s.public)
}

// sign covers the least that the profile allows.
func (s shopper) sign(method, url, body string) (signed request) {
	described, err := json.Marshal(request{method, url, map[string]string{}, body})
	require.NoError(s.t, err)
	args := []string{s.keyFile, string(described), "@authority", "@path"}
	if body != "" {
		args = append(args, "content-digest")
	}
	var cmd *exec.Cmd
	if s.library == "npm" {
		cmd = node(s.t, "tenant_sign.cjs", args...)
	} else {
		cmd = exec.CommandContext(s.t.Context(), testenv.Tool(s.t, "python-httpsig", "bin", "python"), append([]string{"-B", "python/tenant_sign.py"}, args...)...)
	}
	require.NoError(s.t, json.Unmarshal(output(s.t, cmd), &signed))
	return signed
}

// startShop returns a daemon, and the URL of its route for tenants.
func startShop(s shopper, store string) (*sidecar.Sidecar, string) {
	address := testenv.FreeAddress(s.t)
	shop := sidecar.New(s.t, "shop").Configure("tls: off\nstore: %s\nroutes: [{path: /v1, access: tenant}]\n%s", store, s.registry(address))
	return shop.Start("--listen", address, "--upstream", sidecar.NewAgent(s.t).URL), "http://" + address + "/v1/agent/verify"
}

func TestLibrariesSignTheTenantProfile(t *testing.T) {
	for _, library := range []string{"npm", "pypi"} {
		t.Run(library, func(t *testing.T) {
			t.Parallel()
			s := newShopper(t, library)
			_, url := startShop(s, "embedded")
			bare := s.sign(http.MethodPost, url+"/a%20b?q=1", "")
			header := bare.send(t).echo(t).Header
			assert.Equal(t, "k1 acme", header.Get("Parley-Caller")+" "+header.Get("Parley-Tenant"))
			assert.EqualValues(t, fault.TenantReplayDetected, bare.send(t).Code)

			full := s.sign(http.MethodPost, url, "owls")
			assert.EqualValues(t, fault.TenantInvalidSignature, full.altered(alterations["body"]).send(t).Code)
			assert.Equal(t, "owls", full.send(t).echo(t).Body)
		})
	}
}

func TestRedisIsStoppedAndStartedAgain(t *testing.T) {
	t.Parallel()
	s, server := newShopper(t, "npm"), redis.Start(t)
	shop, url := startShop(s, server.URL())
	first := s.sign(http.MethodPost, url, "")
	first.send(t).echo(t)
	assert.Len(t, server.Do("KEYS", "replay:acme:k1:*"), 1)
	assert.EqualValues(t, fault.TenantReplayDetected, first.send(t).Code)
	assert.Contains(t, shop.OK("status"), "redis://"+server.Address+"/0")
	awaitProblems := func(n int) {
		require.EventuallyWithT(t, func(c *assert.CollectT) {
			status, err := shop.Client.Status(t.Context())
			require.NoError(c, err)
			assert.Len(c, status.Problems, n)
		}, peerTimeout, 20*time.Millisecond)
	}

	server.Stop()
	during := s.sign(http.MethodPost, url, "")
	for range 50 { // enough for the client to stop dialling
		r := during.send(t)
		require.Equal(t, http.StatusServiceUnavailable, r.Status)
		require.Contains(t, r.Body, `"errorCode":"store_unavailable"`)
	}
	assert.EqualValues(t, fault.TenantInvalidSignature, during.altered(func(r *request) { r.URL += "/x" }).send(t).Code)
	awaitProblems(1)
	status := shop.Run("status")
	assert.Contains(t, status.Stdout, fault.StoreUnavailable)

	server.Start()
	awaitProblems(0)
	for deadline := time.Now().Add(peerTimeout); s.sign(http.MethodPost, url, "").send(t).Status != http.StatusOK; {
		require.True(t, time.Now().Before(deadline), "no new signature is accepted")
		require.NotEqual(t, http.StatusOK, first.send(t).Status, "Redis came back empty")
	}
	assert.EqualValues(t, fault.TenantReplayDetected, first.send(t).Code)
	assert.NotContains(t, status.Stdout+status.Stderr+shop.Output()+shop.OK("log", "--json", "-n", "100")+shop.OK("status", "--json"), redis.Password)
}
