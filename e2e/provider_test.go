package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

const providing = "key_url: https://idp.agents.test\nagent_provider: {token_life: 10m, agents: [{name: ally, jkt: %q}]}\n"

func (n *node) takesTokensFrom(provider, service string) {
	require.NoError(n.t, n.configure("ca: [web.crt]\nservices: [{url: %q, sign: aauth, provider: %q}]", service, provider+config.RenewalPath).daemon.Reload())
}

func TestAnAgentTokenIsRenewedBeforeItExpires(t *testing.T) {
	s := newServiceStory(t, "hwk")
	idp := s.visitor("idp", webTLS+fmt.Sprintf(providing, s.alice.JKT)).start()
	s.host("idp.agents.test", idp.Listen)
	s.alice.takesTokensFrom(idp.Endpoints[0], s.url)
	issued := func() int { return len(idp.decisions("token", "allow")) }
	requestKey := func() string {
		header := s.alice.get(s.url + "/").echo().Header
		require.Equal(t, "https://idp.agents.test", header.Get("Parley-Issuer"))
		require.Equal(t, "aauth:ally@idp.agents.test", header.Get("Parley-Subject"))
		return header.Get("Parley-Key")
	}
	first := requestKey()
	assert.Equal(t, first, requestKey())
	assert.Equal(t, 1, issued())

	s.advance(6 * time.Minute)
	eventually(t, "a renewal that no call asked for", func() bool { return issued() == 2 })
	eventually(t, "the new key", func() bool { return requestKey() != first })

	// The token outlasts its enrolment, and then there is no other.
	must(s.alice.api.RotateRoot(t.Context(), localapi.RootKey{}))
	s.advance(6 * time.Minute)
	eventually(t, "status to tell of the refusal", func() bool { return strings.Contains(fmt.Sprint(s.alice.problems()), "not_enrolled") })
	requestKey()
	s.advance(4 * time.Minute)
	s.alice.get(s.url + "/").refused(fault.AgentTokenUnavailable)

	require.NoError(t, idp.configure(webTLS+providing, s.alice.daemon.Status().JKT).daemon.Reload())
	s.advance(3 * time.Second)
	requestKey()
	eventually(t, "status to clear", func() bool { return len(s.alice.problems()) == 0 })
}

// tokenFor answers a renewal as another provider might.
func tokenFor(r *http.Request, now time.Time, change func(*sigkey.AgentGrant)) string {
	_, member, _ := httpsig.Select(r.Header)
	grant := sigkey.AgentGrant{Life: time.Hour, Binding: attest.Binding{
		Key: must(httpsig.ParseJKTJWT(member.JWT)).Key, Issuer: "https://idp.example", Subject: "aauth:a@idp.example", IssuedAt: now.Unix(),
	}}
	change(&grant)
	return fmt.Sprintf(`{"agent_token":%q}`, must(grant.Sign(must(keys.Generate(keys.Ed25519)))))
}

func TestAStalledProviderStallsNoCall(t *testing.T) {
	w, service := newWeb(t), newAgent(t)
	var asked atomic.Int64
	var abandoned atomic.Bool
	idp := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if _, _ = io.ReadAll(r.Body); asked.Add(1) > 1 {
			<-r.Context().Done()
			abandoned.Store(true)
		}
		fmt.Fprint(out, tokenFor(r, w.now(), func(*sigkey.AgentGrant) {}))
	}))
	t.Cleanup(idp.Close)
	alice := w.visitor("alice", "").start()
	alice.takesTokensFrom(idp.URL, service.URL)
	token := func() string { return alice.get(service.URL).echo().Header.Get("Signature-Key") }
	first := token()
	w.advance(31 * time.Minute)
	eventually(t, "the renewal to begin", func() bool { return token() == first && asked.Load() == 2 })
	assert.Equal(t, first, token())
	assert.False(t, abandoned.Load(), "a call waited for the renewal")
}

func TestAProvidersBadAnswers(t *testing.T) {
	w, service := newWeb(t), newAgent(t)
	alice := w.visitor("alice", "").start()
	text := func(body string) http.HandlerFunc {
		return func(out http.ResponseWriter, _ *http.Request) { fmt.Fprint(out, body) }
	}
	token := func(change func(*sigkey.AgentGrant)) http.HandlerFunc {
		return func(out http.ResponseWriter, r *http.Request) { fmt.Fprint(out, tokenFor(r, w.now(), change)) }
	}
	for want, answer := range map[string]http.Handler{
		"404": http.NotFoundHandler(), "307": http.RedirectHandler(service.URL, http.StatusTemporaryRedirect),
		"not JSON": text("<html>"), "three segments": text(`{"agent_token":"\"\r\n"}`), "256 KiB": text(strings.Repeat(" ", 1<<20)),
		"another key": token(func(g *sigkey.AgentGrant) { g.Key = must(keys.Generate(keys.Ed25519)).Public() }),
		"left by our": token(func(g *sigkey.AgentGrant) { g.IssuedAt -= 3600 }),
	} {
		var asked atomic.Int64
		idp := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			asked.Add(1)
			answer.ServeHTTP(out, r)
		}))
		alice.takesTokensFrom(idp.URL, service.URL)
		for range 10 {
			r := alice.get(service.URL)
			r.refused(fault.AgentTokenUnavailable)
			assert.Contains(t, r.Body, want)
		}
		assert.Less(t, asked.Load(), int64(5), "failures are spaced")
		idp.Close()
	}
}

// A renewer asks a provider for tokens by hand.
type renewer struct {
	idp       *node
	root, key *keys.PrivateKey
}

func (r renewer) proof(age time.Duration, jti string) string {
	return httpsig.JKTJWTField("sig", must(httpsig.IssueSingleUseJKTJWT(r.root, r.key.Public(), r.idp.now().Add(-age), time.Hour, jti)))
}

func (r renewer) request(signatureKey, authority, body string) *http.Request {
	req := newRequest(r.idp.t, http.MethodPost, r.idp.Endpoints[0]+config.RenewalPath, body)
	req.Header.Set("Signature-Key", signatureKey)
	req.Header.Set("Content-Digest", httpsig.ContentDigest(sha256.Sum256([]byte("{}"))))
	require.NoError(r.idp.t, httpsig.Sign(
		&httpsig.Request{Method: req.Method, Scheme: "http", Authority: authority, Target: config.RenewalPath, Header: req.Header}, r.key,
		httpsig.Params{Components: []string{"@method", "@authority", "@path", "content-digest", "signature-key"}, Created: r.idp.now(), Nonce: rand.Text()},
	))
	return req
}

func (r renewer) ask(signatureKey string) reply {
	return send(r.idp.t, plainHTTP, r.request(signatureKey, r.idp.Listen, "{}"))
}

func TestAProvidersRefusals(t *testing.T) {
	w, newKey := newWeb(t), func() *keys.PrivateKey { return must(keys.Generate(keys.Ed25519)) }
	r := renewer{root: newKey(), key: newKey()}
	r.idp = w.visitor("idp", "tls: off\n"+fmt.Sprintf(providing, r.root.Public().Thumbprint())).start()
	good := r.proof(0, "first")

	send(t, plainHTTP, newRequest(t, http.MethodGet, r.idp.Endpoints[0]+config.RenewalPath, "")).refused(fault.RouteUnknown)
	send(t, plainHTTP, newRequest(t, http.MethodPost, r.idp.Endpoints[0]+config.RenewalPath, "{}")).refused(fault.SignatureInvalid)
	r.ask(renewer{r.idp, newKey(), r.key}.proof(0, "a")).refused(fault.NotEnrolled)
	r.ask(`sig=jwks_uri;id="https://a.agents.test";dwk="a";kid="a"`).refused(fault.UnsupportedScheme)
	assert.Empty(t, w.lookedUp())
	r.ask(r.proof(0, "")).refused(fault.InvalidJWT, "an everyday request key")
	r.ask(r.proof(6*time.Minute, "old")).refused(fault.ExpiredJWT)
	r.ask(r.proof(-6*time.Minute, "early")).refused(fault.ClockSkew)
	forged := renewer{r.idp, r.root, newKey()}
	forged.ask(good).refused(fault.SignatureInvalid, "another key under the proof")
	theirs := forged.proof(0, "forged")
	forged.ask(theirs[:strings.LastIndex(theirs, ".")]+good[strings.LastIndex(good, "."):]).refused(fault.InvalidJWT, "a proof that the root did not sign")
	send(t, plainHTTP, r.request(good, "other.example", "{}")).refused(fault.SignatureInvalid, "for another provider")
	send(t, plainHTTP, r.request(good, r.idp.Listen, "[]")).refused(fault.DigestMismatch)
	assert.Equal(t, http.StatusRequestEntityTooLarge, send(t, plainHTTP, r.request(good, r.idp.Listen, strings.Repeat(" ", 5000))).Status)

	issued := r.ask(good)
	require.Equal(t, http.StatusOK, issued.Status, "no refusal has spent the jti")
	assert.Contains(t, issued.Body, `"expires_in":600`)
	assert.Equal(t, "no-store", issued.Header.Get("Cache-Control"))
	r.idp.stop()
	r.idp.start()
	r.ask(good).refused(fault.ReplayDetected, "a new request under a spent jti")
	forged.ask(forged.proof(0, "first")).refused(fault.ReplayDetected, "a new key under a spent jti")

	granted := 0
	for range 30 {
		if r.ask(r.proof(0, rand.Text())).Status == http.StatusOK {
			granted++
		}
	}
	assert.InDelta(t, 20, granted, 2)
	w.advance(time.Minute)
	assert.Equal(t, http.StatusOK, r.ask(r.proof(0, "later")).Status)
	assert.NotContains(t, string(readFile(t, r.idp.opts.Home.LogFile())), "eyJ", "no token is logged")
}
