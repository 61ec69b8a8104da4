package interop_test

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

// A judge is a library that verifies signatures.
type judge struct {
	library string
	// tool is where it is installed.
	tool string
	// takes are the settings of the services that it stands for.
	takes []string
	// digests lists those of them under which it reads the body, if not all.
	digests []string
}

const (
	byProvider = "aauth, provider: PROVIDER/aauth/renew"
	bareAgent  = "web-bot-auth, dialect: bare-agent"
	asTenant   = "tenant, key_id: bob-1, tag: agent-browser-auth"
)

func inDialect(dialect string, profiles ...string) (settings []string) {
	for _, profile := range profiles {
		settings = append(settings, profile+", dialect: "+dialect)
	}
	return settings
}

var (
	agentTokens  = []string{"aauth", byProvider, "neotoma"}
	signatureKey = append([]string{"jkt-jwt", "hwk", "jwks_uri"}, agentTokens...)
	judges       = []judge{
		{"httpsig-2", "node", append(inDialect("keyid", "jkt-jwt", "jwks_uri"), signatureKey...), nil},
		{"httpsig-1", "node", append(inDialect("keyid", "jkt-jwt", "jwks_uri"), signatureKey...), nil},
		{"web-bot-auth", "node", []string{bareAgent}, []string{}},
		{"http-message-signatures", "node", []string{"web-bot-auth", bareAgent, asTenant}, []string{}},
		{"aauth-signing", "python-httpsig", inDialect("pypi-aauth", signatureKey...), nil},
		{"aauth", "python-httpsig", inDialect("pypi-aauth", agentTokens...), nil},
		{"pyhms", "python-httpsig", append(inDialect("keyid", "jwks_uri", "neotoma"), "web-bot-auth", bareAgent, asTenant), nil},
		{"regent", "python-regent", append([]string{"jwks_uri", "web-bot-auth", bareAgent}, agentTokens...), agentTokens},
	}
)

func (j judge) verdicts(t *testing.T, web string, messages any) (verdicts []verdict) {
	var cmd *exec.Cmd
	if j.tool == "node" {
		cmd = node(t, "profiles_verify.cjs", j.library, web)
	} else {
		script := filepath.Join(testenv.Root(), "interop", "python", "profiles_verify.py")
		cmd = exec.CommandContext(t.Context(), testenv.Tool(t, j.tool, "bin", "python"), "-B", script, j.library, web)
	}
	list, err := json.Marshal(messages)
	require.NoError(t, err)
	cmd.Stdin = bytes.NewReader(list)
	require.NoError(t, json.Unmarshal(output(t, cmd), &verdicts))
	return verdicts
}

func lowerHeaders(h http.Header) map[string]string {
	lower := map[string]string{}
	for name, values := range h {
		lower[strings.ToLower(name)] = strings.Join(values, ", ")
	}
	return lower
}

// startMirror returns the origin of a service that answers with the request that it got.
func startMirror(t *testing.T, scheme string, certificate tls.Certificate) string {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_ = json.NewEncoder(w).Encode(request{r.Method, scheme + "://" + r.Host + r.RequestURI, lowerHeaders(r.Header), string(body)})
	}))
	t.Cleanup(server.Close)
	if server.TLS = (&tls.Config{Certificates: []tls.Certificate{certificate}}); scheme == "https" {
		server.StartTLS()
	} else {
		server.Start()
	}
	return server.URL
}

// A profiledSigner is bob, with a mirror for each setting that a judge takes.
type profiledSigner struct {
	bob *sidecar.Sidecar
	// web holds what bob and his provider have exported.
	web      string
	services map[string]localapi.Service
}

func newProfiledSigner(t *testing.T, suite, scheme string) *profiledSigner {
	s := &profiledSigner{newSidecar(t, suite), t.TempDir(), map[string]localapi.Service{}}
	var id localapi.Identity
	s.bob.JSON(&id, "id")
	provider := sidecar.New(t, "provider").Configure("tls: off\nkey_url: https://provider.example\nagent_provider: {agents: [{name: robert, jkt: %q}]}", id.JKT).Start()

	cert, key := loopbackCertificate(t)
	certificate, err := tls.X509KeyPair(cert, key)
	require.NoError(t, err)
	var settings []string
	for _, j := range judges {
		settings = append(settings, j.takes...)
	}
	settings = slices.Compact(slices.Sorted(slices.Values(settings)))
	config := fmt.Sprintf("tls: off\nkey_url: https://bob.example\nca: [%q]\nservices:\n", writeFile(t, cert))
	for _, setting := range settings {
		config += fmt.Sprintf("- {url: %q, sign: %s}\n", startMirror(t, scheme, certificate), strings.Replace(setting, "PROVIDER/aauth/renew", `"`+provider.URL()+`/aauth/renew"`, 1))
	}
	var list localapi.ServiceList
	s.bob.Configure("%s", config).Start().JSON(&list, "key", "services")
	for i, setting := range settings {
		s.services[setting] = list.Services[i]
	}

	s.bob.OK("key", "export", filepath.Join(s.web, "bob.example"))
	provider.OK("key", "export", filepath.Join(s.web, "provider.example"))
	entry := s.bob.OK("key", "tenant", s.services[asTenant].URL, "acme", "--json")
	require.NoError(t, os.WriteFile(filepath.Join(s.web, "tenant.json"), []byte(entry), 0o600))
	return s
}

// A trial is a request, and whether it should verify.
type trial struct {
	request
	about, identity string
	valid           bool
}

func (s *profiledSigner) trials(t *testing.T, j judge, setting string) (trials []trial) {
	service := s.services[setting]
	add := func(about string, valid bool, r request) {
		trials = append(trials, trial{r, setting + ": " + about, cmp.Or(service.Subject, service.KnownAs, "aauth:robert@provider.example"), valid})
	}
	through := func(r request) (arrived request) {
		r.sendBy(t, s.bob.HTTP()).decode(t, &arrived)
		return arrived
	}
	for _, target := range []string{"/", "/search?q=owls", "/a%2Fb?q=snowy%20owl&x=%2f+"} {
		add(target, true, through(request{Method: http.MethodGet, URL: service.URL + target}))
	}
	note := request{http.MethodPost, service.URL + "/notes?tag=owls", map[string]string{"content-type": "text/plain"}, "hoot"}
	sent := through(note)
	add("a body", true, sent)
	for part, alter := range alterations {
		if part != "body" || j.digests == nil || slices.Contains(j.digests, setting) {
			add("another "+part, false, sent.altered(alter))
		}
	}
	own := signedBy(t, s.bob, note)
	header := http.Header{}
	for name, value := range own.Headers {
		header.Set(name, value)
	}
	own.Headers = lowerHeaders(header)
	add("/v1/sign", true, own)
	return trials
}

func TestOthersVerifyEachProfile(t *testing.T) {
	for suite, scheme := range map[string]string{"ed25519": "https", "p256": "http"} {
		t.Run(suite+" over "+scheme, func(t *testing.T) {
			s := newProfiledSigner(t, suite, scheme)
			for _, j := range judges {
				t.Run(j.library, func(t *testing.T) {
					var trials []trial
					for _, setting := range j.takes {
						trials = append(trials, s.trials(t, j, setting)...)
					}
					verdicts := j.verdicts(t, s.web, trials)
					require.Len(t, verdicts, len(trials))
					for i, v := range verdicts {
						assert.Equal(t, trials[i].valid, v.Verified, "%s: %s", trials[i].about, v.Error)
						if v.Verified && j.library != "aauth-signing" && j.library != "pyhms" { // which name no signer
							assert.Equal(t, trials[i].identity, v.Identity, trials[i].about)
						}
					}
				})
			}
		})
	}
}

func TestOthersVerifyTheDirectorysSignature(t *testing.T) {
	const path = "/.well-known/http-message-signatures-directory"
	s := newProfiledSigner(t, "ed25519", "http")
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.bob.URL()+path, nil)
	require.NoError(t, err)
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	from := func(origin string) any {
		return map[string]any{"status": resp.StatusCode, "url": origin + path, "headers": lowerHeaders(resp.Header)}
	}
	s.bob.OK("key", "export", filepath.Join(s.web, "copy.example"))

	verdicts := judge{library: "http-message-signatures", tool: "node"}.verdicts(t, s.web, []any{from("https://bob.example"), from("https://copy.example")})
	assert.True(t, verdicts[0].Verified, verdicts[0].Error)
	assert.Contains(t, verdicts[1].Error, "mismatch", "served by another host")
}
