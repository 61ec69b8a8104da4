package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/keystore/tpmca"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/localapi"
)

func TestATPMEarnsHardwareUntilItIsRevoked(t *testing.T) {
	chip, dir := swtpm.NewCertified(t), t.TempDir()
	ca := tpmca.Dir(filepath.Join(dir, "ca"))
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, ca.CRLFile()) }))
	defer web.Close()
	save := func(name, text string) string {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}

	alice, bob, carol := sidecar.New(t, "alice"), sidecar.New(t, "bob"), sidecar.New(t, "carol")
	alice.OK("init", "--name", "alice", "--key", "tpm", "--tpm", chip.Path)
	alice.OK("key", "ca", "init", string(ca), "--crl-url", web.URL+"/ca.crl")
	alice.Start()
	for _, verifier := range []*sidecar.Sidecar{bob, carol} {
		verifier.Configure("private_hosts: [127.0.0.1]\nattestation: {tpm2: [%q], revocation_cache: 1s}\n%s", ca.RootFile(), tierRoutes)
		verifier.Start("--upstream", newAgent(t).URL).Pin(alice, "--allow", "call")
		alice.Pin(verifier)
	}
	tierOf := func(args ...string) string { return alice.Echo(args...).Header.Get("Parley-Tier") }
	require.Equal(t, tier.OperatorAttested, tierOf("bob/"))
	alice.Fails("ATTRIBUTION_REQUIRED", "call", "bob/vault")

	request := save("request.json", alice.OK("key", "attest", "request"))
	certified := alice.OK("key", "ca", "certify", string(ca), request, "--makers", chip.Makers[0], "--makers", chip.Makers[1])
	alice.OK("key", "attest", "install", save("reply.json", certified))
	eventually(t, "the attestation to be presented unasked", func() bool { return tierOf("bob/") == tier.Hardware })

	// carol has had no handshake.
	token, err := carol.Client.IssueToken(t.Context(), localapi.Grant{To: "alice", Scope: []string{"call"}})
	require.NoError(t, err)
	assert.Equal(t, tier.OperatorAttested, tierOf("carol/", "--token", token.Token))
	assert.Equal(t, tier.Hardware, tierOf("carol/vault", "--token", token.Token))

	assert.Contains(t, alice.OK("ping", "bob"), "ours is hardware, bob's is operator_attested")
	assert.Contains(t, bob.OK("ping", "alice"), "ours is operator_attested, alice's is hardware")
	bob.Kill()
	bob.Start("--upstream", newAgent(t).URL)
	assert.Equal(t, tier.Hardware, tierOf("bob/vault"))
	alice.OK("key", "rotate")
	assert.Equal(t, tier.Hardware, tierOf("bob/vault"))

	var issued struct{ Certificates []tpmca.Issued }
	alice.JSON(&issued, "key", "ca", "list", string(ca))
	alice.OK("key", "ca", "revoke", string(ca), issued.Certificates[0].Serial)
	eventually(t, "the revocation", func() bool { return strings.Contains(bob.OK("log"), "tpm2 revoked") })
	assert.Equal(t, tier.OperatorAttested, tierOf("bob/"))
	alice.Fails("ATTRIBUTION_REQUIRED", "call", "bob/vault")
}
