package sigkey

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const site = "https://signer.test"

var nowhere = fetch.Network{Lookup: func(context.Context, string) ([]netip.Addr, error) { return nil, errors.New("no network") }}

func tokenFor(issuer keys.Signer, key keys.PublicKey) string {
	return must(jws.Sign(issuer, jws.Header{Alg: "EdDSA", Typ: AgentTokenType}, map[string]any{
		"iss": site, "sub": "bot", "iat": time.Now().Unix(), "cnf": map[string]any{"jwk": key},
	}))
}

func queryFor(scheme, jwt string, peers ...config.Peer) Query {
	snapshot := must(trust.Build(must(config.Load("", config.Flags{})), peers, identity.AID{}))
	return Query{Trust: snapshot, Member: &httpsig.Key{Scheme: scheme, JWT: jwt}, MayFetch: func() bool { return true }}
}

func TestATokenIsVerifiedOnceAndTimedAlways(t *testing.T) {
	key := must(keys.Generate(keys.Ed25519))
	for scheme, jwt := range map[string]string{
		httpsig.SchemeJWT: tokenFor(key, key.Public()), httpsig.SchemeJKTJWT: must(httpsig.IssueJKTJWT(key, key.Public(), time.Now(), time.Minute)),
	} {
		now := time.Now()
		r, q := NewResolver(nowhere, nil, func() time.Time { return now }), queryFor(scheme, jwt)
		assert.Same(t, must(r.Resolve(t.Context(), q)), must(r.Resolve(t.Context(), q)))

		other := map[string]string{httpsig.SchemeJWT: httpsig.SchemeJKTJWT, httpsig.SchemeJKTJWT: httpsig.SchemeJWT}[scheme]
		_, err := r.Resolve(t.Context(), queryFor(other, jwt))
		require.ErrorIs(t, err, fault.InvalidJWT)

		now = now.Add(25 * time.Hour)
		_, err = r.Resolve(t.Context(), q)
		require.ErrorIs(t, err, fault.ExpiredJWT)
		r.Sweep()
		assert.Nil(t, r.remembered(q))
	}
}

func TestAnUnknownIssuersTokenForAPeersKeyStaysOutOfThePeersCache(t *testing.T) {
	r, public := NewResolver(nowhere, nil, time.Now), must(keys.Generate(keys.Ed25519)).Public()
	for issuer, amongPeers := range map[string]bool{"": true, site: false} {
		q, key := queryFor(httpsig.SchemeJWT, "by "+issuer, config.Peer{Name: "p", JKT: public.Thumbprint()}), newKey(httpsig.SchemeJWT, public, public)
		key.Issuer = issuer
		r.remember(q, key)
		_, ok := r.peers.Get(cache.DigestOf(q.Member.JWT))
		assert.Equal(t, amongPeers, ok)
	}
}

func TestSourceCheck(t *testing.T) {
	for _, url := range []string{site, site + "/", site + ":8443", site + "/tenants/.a/b"} {
		assert.NoError(t, source{httpsig.SchemeJWKSURI, url, AgentDocument}.check(), url)
	}
	for _, url := range []string{
		"", "http://signer.test", "https://Signer.test", site + ":443", site + "?a", site + "/#a", site + "/a b", "https://u@signer.test",
		site + "/a/..", site + "/./a", site + "/%2E%2e/a", site + "/é", site + "/" + strings.Repeat("a", 255),
	} {
		assert.Error(t, source{httpsig.SchemeJWKSURI, url, AgentDocument}.check(), url)
	}
	for _, s := range []source{
		{httpsig.SchemeJWKSURI, site, "a/b"}, {httpsig.SchemeJWKSURI, site, ".."},
		{httpsig.SchemeWebBotAuth, site + "/a", "directory"}, {httpsig.SchemeWebBotAuth, site, "other"},
	} {
		assert.Error(t, s.check(), s)
	}
}

func TestDirectoryVector(t *testing.T) {
	var cases []struct {
		Key     struct{ Kid string } `json:"public_key"`
		Request struct {
			URL string `json:"target_url"`
		}
		Response struct{ Body string }
	}
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/web-bot-auth/web_bot_auth_directory_response_v1.json"), &cases))
	require.NotEmpty(t, cases)
	for _, c := range cases {
		d := must(source{httpsig.SchemeWebBotAuth, "https://signature-agent.test", "directory"}.read(func(url string) ([]byte, error) {
			assert.Equal(t, c.Request.URL, url)
			return []byte(c.Response.Body), nil
		}, nil, time.Now()))
		require.Len(t, d.keys, 1)
		assert.Equal(t, c.Key.Kid, d.keys[0].ID)
	}
}

func directoryWith(members string) []byte {
	return fmt.Appendf(nil, `{"keys":[{%s,%s]}`, members, must(keys.Generate(keys.Ed25519)).Public().JWK()[1:])
}

func TestDirectoryKeysHaveTheirTime(t *testing.T) {
	for members, usable := range map[string]bool{
		`"alg":"ed25519"`: true, `"nbf":1800000000,"exp":1800000001`: true, `"nbf":1700000000000`: true,
		`"nbf":1800000001`: false, `"exp":1800000000`: false, `"exp":1700000000000`: false, `"use":"enc"`: false,
	} {
		_, err := parseDirectory(directoryWith(members), time.Unix(1800000000, 0))
		assert.Equal(t, usable, err == nil, members)
	}
}

func FuzzAgentToken(f *testing.F) {
	key := must(keys.Generate(keys.Ed25519))
	f.Add(must(jws.Parse(tokenFor(key, key.Public()))).Claims)
	f.Fuzz(func(t *testing.T, claims []byte) {
		jwt, err := jws.Sign(key, jws.Header{Alg: "EdDSA", Typ: AgentTokenType}, json.RawMessage(claims))
		if err != nil {
			return
		}
		if signer, err := NewResolver(nowhere, nil, time.Now).Resolve(t.Context(), queryFor(httpsig.SchemeJWT, jwt)); err == nil {
			require.Equal(t, key.Public(), signer.Identity)
			require.Empty(t, signer.Issuer+signer.Subject)
		} else {
			require.NotEmpty(t, httpsig.ErrorField(err), err)
		}
	})
}

func FuzzSource(f *testing.F) {
	f.Add(uint8(0), site, AgentDocument, []byte(`{"issuer":"`+site+`","jwks_uri":"`+site+`/k"}`))
	f.Add(uint8(1), site, "directory", directoryWith(`"nbf":1`))
	f.Add(uint8(1), site, "cimd", fmt.Appendf(nil, `{"jwks":%s}`, directoryWith(`"kid":"a"`)))
	f.Add(uint8(2), site, "", attesttest.NewCA().PEM())
	f.Fuzz(func(t *testing.T, scheme uint8, url, name string, answer []byte) {
		from := source{[]string{httpsig.SchemeJWKSURI, httpsig.SchemeWebBotAuth, httpsig.SchemeX509}[scheme%3], url, name}
		if from.check() != nil {
			return
		}
		d, err := from.read(func(asked string) ([]byte, error) {
			o, _, err := origin.Split(asked)
			require.True(t, err != nil || o.Hostname() == hostOf(url), asked)
			return answer, err
		}, nil, time.Now())
		require.True(t, err != nil || len(d.keys)+len(d.chain) > 0)
	})
}
