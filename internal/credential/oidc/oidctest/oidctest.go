// Package oidctest is an identity provider for tests, on loopback. Start with [New].
package oidctest

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// The paths of a Provider.
const (
	Discovery = "/.well-known/openid-configuration"
	AITPKeys  = "/.well-known/aitp-keys"
	JWKS      = "/jwks"
	// Token gives any client a token in its own name, with the bindings that it asks for.
	Token = "/token"
	// Plain answers ?sub=&aud=&nonce=&jkt= with a token and nothing else.
	Plain = "/plain"
)

// Claims are those of a token.
type Claims = map[string]any

// A Provider is safe for concurrent use.
type Provider struct {
	Issuer string
	// CA is the PEM of the root that certifies it.
	CA []byte

	t   testing.TB
	now func() time.Time

	mu       sync.Mutex
	key      *keys.PrivateKey
	kid      string
	requests map[string]int
	replaced map[string]http.HandlerFunc
}

// New starts a Provider.
func New(t testing.TB, now func() time.Time) *Provider {
	p := &Provider{t: t, now: now, requests: map[string]int{}, replaced: map[string]http.HandlerFunc{}}
	p.Rotate("first")
	server := httptest.NewUnstartedServer(p)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	p.Issuer = "https://" + server.Listener.Addr().String()
	server.StartTLS()
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	p.CA = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	return p
}

// Rotate withdraws the key, and signs with a new one under kid.
func (p *Provider) Rotate(kid string) {
	key, err := keys.Generate(keys.Ed25519)
	require.NoError(p.t, err)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.key, p.kid = key, kid
}

func (p *Provider) signer() (*keys.PrivateKey, string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.key, p.kid
}

// Key returns the public key.
func (p *Provider) Key() keys.PublicKey {
	key, _ := p.signer()
	return key.Public()
}

// JWK returns the public key with its kid.
func (p *Provider) JWK() string {
	key, kid := p.signer()
	return fmt.Sprintf(`{"kid":%q,%s`, kid, key.Public().JWK()[1:])
}

// Replace has h answer at path, or at every path for "". Nil undoes that.
func (p *Provider) Replace(path string, h http.HandlerFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replaced[path] = h
}

// Answer is a handler for Replace.
func Answer(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// Hang is a handler for Replace that never answers.
func Hang(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

// Requests counts those for path, or all of them for "".
func (p *Provider) Requests(path string) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.requests[path]
}

// Claims returns those of a token that is valid for ten minutes. An empty nonce leaves out cnf too.
func (p *Provider) Claims(subject, audience, nonce, jkt string) Claims {
	now := p.now().Unix()
	c := Claims{"iss": p.Issuer, "sub": subject, "aud": audience, "iat": now, "exp": now + 600, "jti": rand.Text()}
	if nonce != "" {
		c["nonce"], c["cnf"] = nonce, Claims{"jkt": jkt}
	}
	return c
}

// Sign returns a token.
func (p *Provider) Sign(c Claims) string {
	_, kid := p.signer()
	return p.SignUnder(jws.Header{Alg: "EdDSA", Kid: kid}, c)
}

// SignUnder returns a token with any header.
func (p *Provider) SignUnder(header jws.Header, c Claims) string {
	key, _ := p.signer()
	token, err := jws.Sign(key, header, c)
	if err != nil {
		p.t.Error(err)
	}
	return token
}

func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	p.requests[""]++
	p.requests[r.URL.Path]++
	h := p.replaced[""]
	if h == nil {
		h = p.replaced[r.URL.Path]
	}
	p.mu.Unlock()
	if h == nil {
		h = p.Serve
	}
	h(w, r)
}

// Serve answers as if nothing were replaced.
//
//nolint:gosec // for tests alone
func (p *Provider) Serve(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case Discovery:
		_ = json.NewEncoder(w).Encode(Claims{"issuer": p.Issuer, "jwks_uri": p.Issuer + JWKS, "token_endpoint": p.Issuer + Token})
	case JWKS:
		fmt.Fprintf(w, `{"keys":[%s]}`, p.JWK())
	case Token:
		client, _, _ := r.BasicAuth()
		c := p.Claims(cmp.Or(client, r.FormValue("client_id")), r.FormValue("resource"), r.FormValue("nonce"), r.FormValue("dpop_jkt"))
		_ = json.NewEncoder(w).Encode(Claims{"access_token": p.Sign(c)})
	case Plain:
		fmt.Fprintln(w, p.Sign(p.Claims(r.FormValue("sub"), r.FormValue("aud"), r.FormValue("nonce"), r.FormValue("jkt"))))
	default:
		http.NotFound(w, r)
	}
}
