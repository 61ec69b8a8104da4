package interop_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

// An oidcProvider is node/oidc_provider.cjs. Its clients alice and sdk have a
// secret, and bob has his root key.
type oidcProvider struct {
	t                  *testing.T
	origin, issuer, ca string
	client             *http.Client
}

// startOIDCProvider returns one that is down.
func startOIDCProvider(t *testing.T, bob *sidecar.Sidecar) *oidcProvider {
	cert, key := loopbackCertificate(t)
	clients := fmt.Sprintf(`[{"client_id":"alice","client_secret":"o wl:+%%"}, {"client_id":"sdk","client_secret":"hoot"},
		{"client_id":"bob","token_endpoint_auth_method":"private_key_jwt","jwks":%s}]`, bob.OK("key", "jwks"))
	require.True(t, json.Valid([]byte(clients)), clients)
	origin := "https://" + serve(t, node(t, "oidc_provider.cjs", writeFile(t, slices.Concat(cert, key)), clients))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(cert)
	client := &http.Client{Timeout: peerTimeout, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
	return &oidcProvider{t, origin, origin + "/agents", writeFile(t, cert), client}
}

func (p *oidcProvider) do(command string) {
	require.Equal(p.t, http.StatusOK, request{Method: http.MethodPost, URL: p.origin + "/test/" + command}.sendBy(p.t, p.client).Status)
}

// settings are those of a client, with more under oidc.
func (p *oidcProvider) settings(name, more string) string {
	return fmt.Sprintf("ca: [%q]\noidc: {issuer: %q, subject: %s, client_id: %[3]s, %s}\n", p.ca, p.issuer, name, more)
}

func (p *oidcProvider) trust(s *sidecar.Sidecar, name, endpoint string) {
	s.OK("peer", "add", name, endpoint, "--issuer", p.issuer, "--subject", name, "--allow", "call")
}

func awaitIssuerKeys(t *testing.T, s *sidecar.Sidecar) {
	require.Eventually(t, func() bool {
		status, err := s.Client.Status(t.Context())
		return err == nil && slices.ContainsFunc(status.Issuers, func(i localapi.Issuer) bool { return i.Use == "verify" && i.Ready })
	}, peerTimeout, 50*time.Millisecond)
}

func TestOIDCProviderThroughAnOutageAndARotation(t *testing.T) {
	eachSuite(t, func(t *testing.T, suite string) {
		agent, alice, bob, carol := sidecar.NewAgent(t), sidecar.New(t, "alice"), newSidecar(t, suite), sidecar.New(t, "carol").Start()
		idp := startOIDCProvider(t, bob)
		alice.Configure("%s", idp.settings("alice", "client_secret_file: "+writeFile(t, []byte("o wl:+%\n")))).Start("--upstream", agent.URL)
		bob.Configure("%s", idp.settings("bob", "")).Start("--upstream", agent.URL)
		idp.trust(alice, "bob", bob.URL())
		idp.trust(bob, "alice", alice.URL())
		carol.Pin(bob)
		bob.Pin(carol, "--allow", "call")
		bothCall := func() {
			t.Helper()
			for from, to := range map[*sidecar.Sidecar]string{alice: "bob", bob: "alice"} {
				from.OK("ping", to)
				got := from.Echo(to + "/").Header
				assert.Equal(t, []string{idp.issuer, from.Name}, []string{got.Get("Parley-Issuer"), got.Get("Parley-Subject")})
			}
		}

		assert.Equal(t, "carol", carol.Echo("bob/").Header.Get("Parley-Peer"))
		alice.Fails("oidc_token_unavailable", "call", "bob/")
		assert.Contains(t, bob.OK("status"), idp.issuer+" is not ready to verify")

		idp.do("up")
		awaitIssuerKeys(t, alice)
		awaitIssuerKeys(t, bob)
		bothCall()

		idp.do("rotate")
		bothCall()

		idp.do("down")
		alice.OK("call", "bob/")
		carol.OK("ping", "bob")
		alice.Fails("oidc_token_unavailable", "ping", "bob")
		assert.Contains(t, alice.OK("status"), idp.issuer+" is not ready to mint")

		idp.do("up")
		bothCall()
		log := bob.OK("log")
		assert.Contains(t, log, "as alice")
		assert.NotContains(t, log+bob.Output()+alice.OK("log")+alice.Output(), "eyJ")
	})
}

func TestSDKAndParleyByOIDC(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		agent, bob := sidecar.NewAgent(t), newSidecar(t, ours)
		idp := startOIDCProvider(t, bob)
		idp.do("up")
		bob.Configure("tls: off\n%s", idp.settings("bob", "")).Start("--upstream", agent.URL)
		sdk := &sdkAgent{t, "http://" + serve(t, python(t, "sdk_agent.py", theirs, envelopeForm, bob.Status.AID, idp.issuer, idp.ca))}
		idp.trust(bob, "sdk", sdk.url)
		awaitIssuerKeys(t, bob)

		_, reply := sdk.call(bob, envelopeForm)
		got := reply.echo(t).Header
		assert.Equal(t, []string{sdk.state().AID, idp.issuer, "sdk"}, []string{got.Get("Parley-Caller"), got.Get("Parley-Issuer"), got.Get("Parley-Subject")})

		idp.do("rotate")
		assert.Equal(t, "hoot", bob.Echo("sdk/notes", "-d", "hoot").Body)
		assert.Equal(t, 1, sdk.state().Handshakes)
	})
}
