package oidc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/jws"
)

func TestANewKeyIsFetchedOnceForAll(t *testing.T) {
	for _, kid := range []string{"second", "first"} {
		f := newFixture(t)
		old := f.token()
		f.refresh()
		f.Rotate(kid)
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { assert.NoError(t, f.verify(f.token())) })
		}
		wg.Wait()
		assert.ErrorIs(t, f.verify(old), fault.IdentityFailed)
		assert.Equal(t, 2, f.Requests(oidctest.JWKS))
	}
}

func TestUnknownKidsCauseOneFetchAMinute(t *testing.T) {
	f := newFixture(t)
	f.refresh()
	for i := range 1080 {
		err := f.verify(f.SignUnder(jws.Header{Alg: "EdDSA", Kid: fmt.Sprint(i)}, f.claims()))
		require.ErrorContains(t, err, fmt.Sprintf(`kid "%d"`, i))
		if i%6 == 5 {
			f.advance(time.Second)
		}
	}
	assert.Equal(t, 1+3, f.Requests(oidctest.JWKS), "in three minutes")
}

func TestAWithdrawnKeyStopsWithoutAnyMiss(t *testing.T) {
	for name, withdraw := range map[string]func(*fixture){
		"replaced": func(f *fixture) { f.Rotate("second") },
		"no keys":  func(f *fixture) { f.Replace(oidctest.JWKS, oidctest.Answer(200, `{"keys":[]}`)) },
	} {
		f := newFixture(t)
		f.refresh()
		f.advance(refreshEvery - time.Second)
		token := f.token()
		withdraw(f)
		require.NoError(t, f.verify(token), name)
		f.advance(time.Second)
		f.refresh()
		assert.Error(t, f.verify(token), name)
	}
}

func TestTheLastGoodKeysServeThroughABoundedOutage(t *testing.T) {
	for _, broken := range []http.HandlerFunc{oidctest.Answer(503, ""), oidctest.Answer(200, `{"error":"busy"}`), oidctest.Answer(200, "<html>")} {
		f := newFixture(t)
		f.refresh()
		f.Replace(oidctest.JWKS, broken)
		f.advance(maxOutage - time.Minute)
		assert.ErrorContains(t, f.refresh().Err, oidctest.JWKS)
		assert.NoError(t, f.verify(f.token()))

		f.advance(time.Minute)
		assert.ErrorIs(t, f.verify(f.token()), fault.KeyResolutionFailed)

		f.Replace(oidctest.JWKS, nil)
		f.advance(retryEvery)
		assert.Equal(t, State{f.Issuer, 1, nil}, f.refresh())
	}
}

func TestTheLastGoodKeysOutlastAClockThatIsSetBack(t *testing.T) {
	f := newFixture(t)
	f.refresh()
	f.Replace(oidctest.JWKS, oidctest.Answer(503, ""))
	f.advance(-time.Minute)
	assert.Equal(t, 1, f.refresh().Keys)
	assert.NoError(t, f.verify(f.token()))
}

func TestTokensDoNotHastenTheRetriesOfAnOutage(t *testing.T) {
	f := newFixture(t)
	f.Replace("", oidctest.Answer(500, ""))
	f.refresh()
	for range 200 {
		require.ErrorIs(t, f.verify(f.token()), fault.KeyResolutionFailed)
	}
	assert.Equal(t, 2, f.Requests(oidctest.Discovery))
}

func TestAProviderThatHangsIsNotWaitedFor(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	t.Parallel()
	f := newFixture(t)
	f.Replace("", oidctest.Hang)
	assert.ErrorIs(t, f.verify(f.token()), fault.KeyResolutionFailed)
	assert.ErrorContains(t, f.issuers.Refresh(f.trust)[0].Err, "being fetched")
}

func TestWrittenKeysAreTheOnlyOnes(t *testing.T) {
	f := newFixture(t)
	f.anchor.Keys = []config.AnchorKey{{Key: f.Key()}}
	assert.NoError(t, f.verify(f.token()))
	f.Rotate("second")
	assert.ErrorIs(t, f.verify(f.token()), fault.IdentityFailed)
	assert.Zero(t, f.Requests(""))
}

func TestAnotherSourceOfKeysStartsAnew(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.verify(f.token()))
	cfg := *f.cfg
	cfg.TrustAnchors = []config.Anchor{{Issuer: f.Issuer, Keys: []config.AnchorKey{{Key: sender.Public()}}}}
	f.trust = must(trust.Build(&cfg, nil, binding.Receiver))
	assert.ErrorIs(t, f.verify(f.token()), fault.IdentityFailed)
}

func TestDiscoveryAndKeysCanBeElsewhere(t *testing.T) {
	f := newFixture(t)
	f.Replace(oidctest.Discovery, http.NotFound)
	f.Replace("/moved", oidctest.Answer(200, fmt.Sprintf(`{"issuer":%q,"jwks_uri":"%[1]s/jwks"}`, f.Issuer)))
	f.anchor.DiscoveryURL = f.Issuer + "/moved"
	assert.NoError(t, f.verify(f.token()))

	f = newFixture(t)
	f.anchor.JWKSURI = f.Issuer + oidctest.JWKS
	assert.NoError(t, f.verify(f.token()))
	assert.Equal(t, 1, f.Requests(""))
}

func TestDiscoveryIsNotBelievedTooFar(t *testing.T) {
	for document, reason := range map[string]string{
		`{"issuer":"%s/","jwks_uri":"%[1]s/jwks"}`:             `/"; expected "https://`,
		`{"issuer":%q,"jwks_uri":"http://idp.test/jwks"}`:      "not an https URL",
		`{"issuer":%q,"jwks_uri":"https://inside.test/jwks"}`:  "private_hosts",
		`{"issuer":%q,"issuer":%[1]q,"jwks_uri":"%[1]s/jwks"}`: "duplicate",
		`{"issuer":%q}`: "no jwks_uri",
	} {
		f := newFixture(t)
		f.issuers.network.Lookup = func(context.Context, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
		}
		f.issuers.network.Dial = func(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
			if "https://"+to.String() != f.Issuer {
				return nil, errors.New("not the provider")
			}
			return new(net.Dialer).DialContext(ctx, "tcp", to.String())
		}
		f.Replace(oidctest.Discovery, oidctest.Answer(200, fmt.Sprintf(document, f.Issuer)))
		assert.ErrorContains(t, f.refresh().Err, reason)
	}
}

func TestAITPKeys(t *testing.T) {
	f := newFixture(t)
	f.Replace(oidctest.AITPKeys, oidctest.Answer(200, fmt.Sprintf(`{"issuer":%q,"keys":[%s,%q],"published_at":1,"expires_at":%d}`,
		f.Issuer, f.JWK(), binding.Sender.String()[len("aid:pubkey:"):], f.now().Unix()+100)))
	f.Replace(oidctest.JWKS, http.NotFound)
	assert.Error(t, f.refresh().Err)
	assert.Zero(t, f.Requests(oidctest.AITPKeys), "while there is a discovery document")

	f.Replace(oidctest.Discovery, http.NotFound)
	f.advance(retryEvery)
	assert.Equal(t, State{f.Issuer, 2, nil}, f.refresh())
	assert.NoError(t, f.verify(f.token()))

	f.advance(100 * time.Second)
	assert.ErrorIs(t, f.verify(f.token()), fault.KeyResolutionFailed, "past expires_at")
}

func TestOfflineFetchesNothing(t *testing.T) {
	f := newFixture(t)
	f.cfg.Offline = true
	assert.ErrorIs(t, f.verify(f.token()), fault.KeyResolutionFailed)
	assert.ErrorContains(t, f.issuers.Refresh(f.trust)[0].Err, "offline")
	assert.Zero(t, f.Requests(""))
}

// FuzzDocuments holds that whatever a provider publishes gives an error, or keys with a bounded life.
func FuzzDocuments(f *testing.F) {
	const issuer = "https://idp.example"
	f.Add(`{"issuer":"` + issuer + `","jwks_uri":"x","token_endpoint_auth_methods_supported":["none"]}`)
	f.Add(fmt.Sprintf(`{"issuer":%q,"keys":[%s,"O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"],"expires_at":9223372036854775807}`, issuer, sender.Public().JWK()))
	f.Fuzz(func(t *testing.T, text string) {
		d, err := parseDocument([]byte(text), &config.Anchor{Issuer: issuer})
		if err != nil {
			return
		}
		assert.Equal(t, issuer, d.Issuer)
		if set, life, err := d.aitpKeys(time.Unix(1000, 0)); err == nil {
			assert.NotEmpty(t, set)
			assert.True(t, life > 0 && life <= maxOutage, life)
		}
	})
}

// BenchmarkVerify compares a token under cached keys with its bare signature.
func BenchmarkVerify(b *testing.B) {
	f := newFixture(b)
	f.refresh()
	f.issuers.network = fetch.Network{Lookup: func(context.Context, string) ([]netip.Addr, error) {
		b.Error("the network was touched")
		return nil, errors.ErrUnsupported
	}}
	token := f.token()
	parsed, key := must(jws.Parse(token)), f.Key()
	var whole, bare time.Duration
	for b.Loop() {
		began := time.Now()
		errWhole := f.verify(token)
		between := time.Now()
		errBare := parsed.Verify(key)
		whole, bare = whole+between.Sub(began), bare+time.Since(between)
		require.NoError(b, errors.Join(errWhole, errBare))
	}
	b.ReportMetric(float64(whole)/float64(bare), "x-signature")
}
