package interop_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
)

func aipIdentity(t *testing.T, command, stdin string) (result map[string]string) {
	t.Helper()
	cmd := python(t, "aip_identity.py", command)
	cmd.Stdin = strings.NewReader(stdin)
	require.NoError(t, json.Unmarshal(output(t, cmd), &result))
	return result
}

func identityDocumentOf(t *testing.T, s *sidecar.Sidecar, path string) string {
	documents, err := s.Client.Documents(t.Context())
	require.NoError(t, err)
	require.Contains(t, documents.Files, path)
	return documents.Files[path]
}

func TestAIPReferenceVerifiesOurDocuments(t *testing.T) {
	eachSuite(t, func(t *testing.T, suite string) {
		const id, path = "aip:web:example.com/agents/bob", "/.well-known/aip/agents/bob.json"
		bob := newSidecar(t, suite).Start()
		assert.Equal(t, bob.Status.AIP, aipIdentity(t, "verify", identityDocumentOf(t, bob, "/.well-known/aip.json"))["id"])

		bob.Stop()
		bob.Configure("aip: %s\nallow_ephemeral_grants: false", id).Start()
		_, err := bob.Client.RotateAIPKey(t.Context(), localapi.KeyRotation{AfterS: new(int64(0))})
		require.NoError(t, err)
		document := identityDocumentOf(t, bob, path)
		assert.Equal(t, map[string]string{"id": id, "key": "key-2"}, aipIdentity(t, "verify", document))

		refuses := func(document, why string) {
			cmd := python(t, "aip_identity.py", "verify")
			cmd.Stdin = strings.NewReader(document)
			out, err := cmd.CombinedOutput()
			require.Error(t, err)
			assert.Contains(t, string(out), why)
		}
		refuses(strings.Replace(document, "key-1", "key-9", 1), "signature verification failed")

		// The reference wants a list where the specification has an object.
		bob.Stop()
		refuses(identityDocumentOf(t, bob.Configure("aip: %s\nrequire_aip: true", id).Start(), path), "should be a valid list")
	})
}

func TestWeVerifyTheAIPReferencesDocument(t *testing.T) {
	t.Parallel()
	made := aipIdentity(t, "document", "")
	document, err := manifest.VerifyIdentityDocument([]byte(made["document"]), time.Now())
	require.NoError(t, err)
	assert.True(t, document.ForbidEphemeralGrants)

	var shown localapi.Token
	sidecar.New(t, "carol").Start().JSON(&shown, "token", "show", made["token"], "--document", writeFile(t, []byte(made["document"])))
	assert.Equal(t, document.ID.String(), shown.Issuer)
}

// startAIPProxy returns the URL of the reference's proxy, which trusts one aip:key issuer.
func startAIPProxy(t *testing.T, issuer, upstream string) string {
	// It prints the port that it was given, so 0 will not do.
	free, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	port := free.Addr().(*net.TCPAddr).Port
	config := writeFile(t, fmt.Appendf(nil, "[proxy]\nhost = '127.0.0.1'\nport = %d\nupstream = %q\n[proxy.trust_keys]\n%q = %q\n",
		port, upstream, issuer, strings.TrimPrefix(issuer, "aip:key:ed25519:")))
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "python", "bin", "aip-proxy"), "--config", config)
	cmd.Env = append(cmd.Environ(), "NO_PROXY=*", "no_proxy=*")
	require.NoError(t, free.Close())
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it
	require.Eventually(t, func() bool {
		conn, err := net.Dial("tcp", free.Addr().String())
		return err == nil && conn.Close() == nil
	}, peerTimeout, 20*time.Millisecond)
	return "http://" + free.Addr().String()
}

func TestAIPProxyAdmitsOurCalls(t *testing.T) {
	t.Parallel()
	agent := sidecar.NewAgent(t)
	alice, bob, dave := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob").Start(), sidecar.New(t, "dave").Start()
	url := startAIPProxy(t, alice.Status.AIP, agent.URL) + "/mcp"
	text := func(token *localapi.Token, err error) string {
		require.NoError(t, err)
		return token.Token
	}
	call := func(token, tool string) (r sidecar.Result) {
		body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%q}}`, tool)
		// The reference gives Datalog a millisecond by the clock, which a loaded machine can miss.
		for range 10 {
			if r = dave.Run("call", "--token", token, "-d", body, url); !strings.Contains(r.Stdout+r.Stderr, "execution limits") {
				break
			}
		}
		return r
	}
	search := []string{"tool:search"}
	wide := text(alice.Client.IssueToken(t.Context(), localapi.Grant{To: bob.Status.AIP, Scope: []string{"tool:*"}, BudgetUSD: "1"}))
	for name, token := range map[string]string{
		"compact":   text(alice.Client.IssueToken(t.Context(), localapi.Grant{To: dave.Status.AIP, Scope: search, Compact: true})),
		"chained":   text(alice.Client.IssueToken(t.Context(), localapi.Grant{To: dave.Status.AIP, Scope: search})),
		"delegated": text(bob.Client.DelegateToken(t.Context(), localapi.Grant{Token: wide, To: dave.Status.AIP, Scope: search, Context: "a subtask"})),
	} {
		admitted := call(token, "search")
		require.Zero(t, admitted.Exit, "%s: %+v", name, admitted)
		assert.Contains(t, admitted.Stdout, "tools/call", name)
		refused := call(token, "email")
		assert.NotZero(t, refused.Exit, name)
		assert.Contains(t, refused.Stdout+refused.Stderr, "aip_scope_insufficient", name)
	}
	assert.EqualValues(t, 3, agent.Calls.Load())
}

func TestTheAIPReferencesTokensNeedAMarkedIssuer(t *testing.T) {
	t.Parallel()
	made, agent := aipIdentity(t, "bearer", ""), sidecar.NewAgent(t)
	carol := sidecar.New(t, "carol").
		Configure("tls: off\nroutes: [{path: /search, capability: 'tool:search'}, {path: /email, capability: 'tool:email'}]").
		Start("--upstream", agent.URL)
	present := func(format, path string) reply {
		return request{Method: http.MethodGet, URL: carol.URL() + path, Headers: map[string]string{"X-AIP-Token": made[format]}}.send(t)
	}
	assert.Equal(t, "aip_identity_unresolvable", present("chained", "/search").Code)

	// The last two rows meet tokens that were admitted before.
	for _, marks := range [][2]bool{{false, false}, {true, false}, {false, true}, {true, true}, {true, false}, {false, false}} {
		bearer, unsignedHops := marks[0], marks[1]
		_, err := carol.Client.PutPeer(t.Context(), localapi.Peer{
			Name: "reference", AIP: made["issuer"], Allow: []string{"tool:*"}, MayDelegate: true, Bearer: bearer, UnsignedHops: unsignedHops,
		})
		require.NoError(t, err)
		for format, admitted := range map[string]bool{"compact": bearer, "chained": bearer && unsignedHops} {
			got := present(format, "/search")
			if !admitted {
				assert.Equal(t, "aip_signature_invalid", got.Code, "%s under %v", format, marks)
				continue
			}
			header := got.echo(t).Header
			assert.Equal(t, "asserted", header.Get("Parley-Delegation"))
			assert.Equal(t, made["issuer"], header.Get("Parley-On-Behalf-Of"))
			assert.Empty(t, header.Get("Parley-Aip"))
			assert.Equal(t, "aip_scope_insufficient", present(format, "/email").Code)
		}
	}
}
