package oidc

import (
	"context"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/wire/jws"
)

// minter returns a function that mints as alice.
func (f *fixture) minter(o config.OIDC) func() (string, error) {
	o.Issuer, o.Subject, o.Dir = f.Issuer, "alice", f.t.TempDir()
	f.cfg.OIDC = &o
	m := NewMinter(fetch.Network{}, f.now)
	return func() (string, error) { return m.Mint(f.t.Context(), f.cfg, sender, binding) }
}

func file(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// signedByUs returns the claims of a token.
func signedByUs(t *testing.T, text string) (c edit) {
	token := must(jws.Parse(text))
	assert.NoError(t, token.Verify(sender.Public()))
	assert.NoError(t, json.Unmarshal(token.Claims, &c))
	return c
}

func TestOurKeyAuthenticatesTheClientAndAnswersADPoPNonce(t *testing.T) {
	f := newFixture(t)
	f.Replace(oidctest.Token, func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, f.Issuer, signedByUs(t, r.FormValue("client_assertion"))["aud"])
		if signedByUs(t, r.Header.Get("DPoP"))["nonce"] != "n1" {
			w.Header().Set("DPoP-Nonce", "n1")
			oidctest.Answer(400, `{"error":"use_dpop_nonce"}`)(w, r)
			return
		}
		f.Serve(w, r)
	})
	assert.NoError(t, f.verify(must(f.minter(config.OIDC{ClientID: "alice"})())))
	assert.Equal(t, 2, f.Requests(oidctest.Token))
}

func TestASecretGoesOnlyToAHostThatWasWritten(t *testing.T) {
	f := newFixture(t)
	other := oidctest.New(t, f.now)
	f.Replace(oidctest.Token, func(w http.ResponseWriter, r *http.Request) {
		_, secret, _ := r.BasicAuth()
		assert.Equal(t, "s%3A+t", secret)
		http.Redirect(w, r, other.Issuer+oidctest.Token, http.StatusTemporaryRedirect)
	})
	client := config.OIDC{ClientID: "alice", ClientSecretFile: file(t, "s: t\r\n")}
	_, err := f.minter(client)()
	assert.ErrorContains(t, err, "307")

	f.Replace(oidctest.Discovery, oidctest.Answer(200, `{"issuer":"`+f.Issuer+`","token_endpoint":"`+other.Issuer+`/token"}`))
	_, err = f.minter(client)()
	assert.ErrorContains(t, err, "another host")
	assert.Zero(t, other.Requests(""))
}

func TestATokenThatIsNotBoundAsAskedIsKeptBack(t *testing.T) {
	f := newFixture(t)
	for reason, c := range map[string]edit{
		"aud is":       f.Claims("alice", "parley", "", ""),
		"nonce is":     f.Claims("alice", bound.audience, "", ""),
		"sub is":       f.Claims("bob", bound.inAudience(), "", ""),
		"one audience": edited(f.Claims("alice", "", "", ""), edit{"aud": []string{bound.inAudience(), "parley"}}),
	} {
		token, err := f.minter(config.OIDC{AudienceBinding: true, TokenCommand: []string{"echo", f.Sign(c)}})()
		assert.ErrorIs(t, err, fault.TokenUnavailable)
		assert.ErrorContains(t, err, reason)
		assert.Empty(t, token)
	}
}

func TestFailuresAreExplainedWithoutAToken(t *testing.T) {
	f := newFixture(t)
	f.Replace(oidctest.Token, oidctest.Answer(401, `{"error":"invalid_client","error_description":"bad `+f.token()+`"}`))
	for reason, o := range map[string]config.OIDC{
		`"invalid_client": "bad "`: {ClientID: "alice", TokenCommand: []string{}},
		"no such file":             {UnsafeTokenFile: file(t, "") + "-gone"},
		"not a signed JWT":         {UnsafeTokenFile: file(t, "opaque")},
		`exit status 3: "denied "`: {TokenCommand: []string{"sh", "-c", "echo denied " + f.token() + " >&2; exit 3"}},
		"not found":                {TokenCommand: []string{"no-such-command"}},
		"longer than":              {TokenCommand: []string{"head", "-c", "1000000", "/dev/zero"}},
	} {
		_, err := f.minter(o)()
		assert.ErrorIs(t, err, fault.TokenUnavailable)
		assert.ErrorContains(t, err, reason)
		assert.NotContains(t, err.Error(), "eyJ")
	}
}

func TestACommandThatHangsIsEnded(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := runCommand(ctx, &config.OIDC{TokenCommand: []string{"sleep", "600"}}, bound)
	assert.ErrorContains(t, err, "gave no token")
}

func TestMintingIsLimited(t *testing.T) {
	f := newFixture(t)
	mint := f.minter(config.OIDC{ClientID: "alice"})
	for range mintsBurst {
		must(mint())
	}
	_, err := mint()
	assert.ErrorIs(t, err, fault.RateLimited)
	assert.Equal(t, mintsBurst, f.Requests(oidctest.Token))
	assert.Equal(t, 1, f.Requests(oidctest.Discovery))
	f.advance(time.Second)
	must(mint())
}
