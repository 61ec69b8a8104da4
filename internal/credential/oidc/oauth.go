package oidc

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

const assertionLife = time.Minute

// A tokenRequest is one client credentials grant.
type tokenRequest struct {
	*config.OIDC
	endpoint *document
	root     keys.Signer
	want     bindings
	now      time.Time
}

type tokenResponse struct {
	AccessToken string `json:"access_token"`
	IDToken     string `json:"id_token"`
	Error       string `json:"error"`
	Description string `json:"error_description"`

	dpopNonce string
}

// requestToken gets a token from the provider's token endpoint. It asks for the
// audience as a resource (RFC 8707), and binds the key with DPoP (RFC 9449).
func (m *Minter) requestToken(ctx context.Context, cfg *config.Config, root keys.Signer, want bindings) (string, error) {
	endpoint, err := m.endpoint(ctx, cfg)
	if err != nil {
		return "", err
	}
	pool := transport.NewRoundTripper(transport.Trust{Roots: cfg.Roots, Now: m.now})
	defer pool.CloseIdleConnections()
	r := tokenRequest{cfg.OIDC, endpoint, root, want, m.now()}
	answer, err := r.send(ctx, pool, "")
	if err == nil && answer.Error == "use_dpop_nonce" {
		answer, err = r.send(ctx, pool, answer.dpopNonce)
	}
	if err != nil {
		return "", fmt.Errorf("its token endpoint: %w", err)
	}
	if token := cmp.Or(answer.IDToken, answer.AccessToken); token != "" {
		return token, nil
	}
	return "", fmt.Errorf("its token endpoint answers %.64q: %.200q", answer.Error, withoutTokens(answer.Description))
}

// endpoint discovers the token endpoint once for each configuration.
func (m *Minter) endpoint(ctx context.Context, cfg *config.Config) (*document, error) {
	if cfg.OIDC.TokenEndpoint != "" {
		return &document{TokenEndpoint: cfg.OIDC.TokenEndpoint}, nil
	}
	if d, ok := m.discovered.Get(cfg); ok {
		return d, nil
	}
	d, err := provider{m.network, cfg, &config.Anchor{Issuer: cfg.OIDC.Issuer}}.discover(ctx)
	if err != nil {
		return nil, err
	}
	// Our secret goes only to a host that the operator wrote.
	issuer, _, _ := origin.Split(cfg.OIDC.Issuer)
	if o, _, err := origin.Split(d.TokenEndpoint); err != nil || o != issuer {
		return nil, fmt.Errorf("its token endpoint %.128q is on another host; to use it, write it as token_endpoint", d.TokenEndpoint)
	}
	m.discovered.Put(cfg, d)
	return d, nil
}

func (r tokenRequest) send(ctx context.Context, via http.RoundTripper, dpopNonce string) (*tokenResponse, error) {
	form := url.Values{"grant_type": {"client_credentials"}, "resource": {r.want.audience}, "audience": {r.want.audience}}
	if r.Scope != "" {
		form.Set("scope", r.Scope)
	}
	req := (&http.Request{Method: http.MethodPost, Header: http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}}).WithContext(ctx)
	var err error
	req.URL, err = url.Parse(r.endpoint.TokenEndpoint)
	if err := errors.Join(err, r.authenticate(req, form), r.bind(req, form, dpopNonce)); err != nil {
		return nil, err
	}
	encoded := form.Encode()
	req.Body, req.ContentLength = io.NopCloser(strings.NewReader(encoded)), int64(len(encoded))
	resp, err := proxy.RoundTrip(via, req)
	if err != nil {
		return nil, errors.New(err.Error()) // drop the code, which would blame a peer
	}
	defer resp.Body.Close()
	answer := &tokenResponse{dpopNonce: resp.Header.Get("DPoP-Nonce")}
	body, err := io.ReadAll(io.LimitReader(resp.Body, fetch.MaxSize))
	if err != nil || strictjson.Unmarshal(body, answer) != nil {
		return nil, fmt.Errorf("the answer is %d, and not JSON", resp.StatusCode)
	}
	return answer, nil
}

func (r tokenRequest) authenticate(req *http.Request, form url.Values) error {
	if r.ClientSecretFile == "" {
		assertion, err := r.sign(jws.Header{Kid: r.root.Public().Thumbprint()}, map[string]any{
			"iss": r.ClientID, "sub": r.ClientID, "aud": r.Issuer, "exp": r.now.Add(assertionLife).Unix(),
		})
		form.Set("client_id", r.ClientID)
		form.Set("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer")
		form.Set("client_assertion", assertion)
		return err
	}
	text, err := textfile.Read(r.ClientSecretFile)
	secret := strings.TrimSpace(string(text))
	if methods := r.endpoint.AuthMethods; methods != nil && !slices.Contains(methods, "client_secret_basic") {
		form.Set("client_id", r.ClientID)
		form.Set("client_secret", secret)
	} else {
		req.SetBasicAuth(url.QueryEscape(r.ClientID), url.QueryEscape(secret))
	}
	return err
}

func (r tokenRequest) bind(req *http.Request, form url.Values, dpopNonce string) error {
	if r.AudienceBinding {
		return nil
	}
	form.Set("nonce", r.want.nonce)
	form.Set("dpop_jkt", r.want.jkt)
	htu, _, _ := strings.Cut(r.endpoint.TokenEndpoint, "?")
	claims := map[string]any{"htm": http.MethodPost, "htu": htu}
	if dpopNonce != "" {
		claims["nonce"] = dpopNonce
	}
	proof, err := r.sign(jws.Header{Typ: "dpop+jwt", JWK: r.root.Public().JWK()}, claims)
	req.Header.Set("DPoP", proof)
	return err
}

func (r tokenRequest) sign(header jws.Header, claims map[string]any) (string, error) {
	header.Alg, claims["jti"], claims["iat"] = jws.LegacyAlg(r.root.Public()), rand.Text(), r.now.Unix()
	return jws.Sign(r.root, header, claims)
}
