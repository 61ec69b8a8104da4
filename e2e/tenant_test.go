package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

func TestTenantReachesTheAgent(t *testing.T) {
	m := newMall(t, "")
	echo := m.place(m.order(withSignedBody, func(o *order) {
		o.Header["Parley_tenant"], o.Header["Parley-Tenant"], o.Header["X-Aip-Token"] = []string{"globex"}, []string{"globex"}, []string{"unchecked"}
	})).echo()
	assert.Equal(t, `{"owls":2}`, echo.Body)
	for name, want := range map[string][]string{
		"Parley-Caller": {"k1"}, "Parley-Tenant": {"acme"}, "Parley-Tier": {"operator_attested"}, "X-Forwarded-Host": {"shop.example"},
		"Parley_tenant": nil, "Parley-Grants": nil, "X-Aip-Token": nil,
	} {
		assert.Equal(t, want, echo.Header[name], name)
	}
	assert.Equal(t, "acme", m.decisions("call", "allow")[0].Tenant)

	for name, edit := range map[string]func(*order){
		"the least":       func(*order) {},
		"a query":         func(o *order) { o.Target += "?q=1" },
		"Host respelled":  func(o *order) { o.Authority = "SHOP.example:80" },
		"Visa's spelling": func(o *order) { o.Alg = "Ed25519" },
		"a clock ahead":   func(o *order) { o.Created = o.Created.Add(10 * time.Second) },
		"an old one":      func(o *order) { o.Created, o.Expires = o.Created.Add(-400*time.Second), o.Created.Add(time.Minute) },
		"all that is asked": func(o *order) {
			o.Target, o.Tag, o.Components = "/v1/pay?sum=1", "payer", []string{"@method", "@target-uri"}
		},
	} {
		assert.Equal(t, http.StatusOK, m.place(m.order(edit)).Status, name)
	}

	signedTwice, cdn := m.order(), m.order(func(o *order) { o.Label, o.KeyID = "cdn", "edge" })
	for _, name := range []string{"Signature", "Signature-Input"} {
		signedTwice.Header[name] = append(cdn.Header[name], signedTwice.Header[name]...)
	}
	m.place(signedTwice).echo()
	m.place(m.order(func(o *order) { o.Target = "/peers" })).refused(fault.AuthenticationRequired)
}

func TestEachTenantCode(t *testing.T) {
	m := newMall(t, "")
	pay := func(o *order) { o.Target, o.Tag, o.Components = "/v1/pay", "payer", append(o.Components, "@method") }
	for code, edits := range map[fault.Code][]func(*order){
		fault.TenantMissingComponent: {
			func(o *order) { o.KeyID = "" }, func(o *order) { o.Alg = "" }, func(o *order) { o.Nonce = "" }, func(o *order) { o.Tag = "" },
			func(o *order) { o.Created = time.Time{} }, func(o *order) { o.Expires = time.Time{} },
			func(o *order) { o.Components = o.Components[:1] }, func(o *order) { o.Components = o.Components[1:] },
			func(o *order) { o.body = "unsigned" },
			func(o *order) { o.Target, o.Tag = "/v1/pay", "payer" },
			func(o *order) { pay(o); o.Target += "?sum=1" },
		},
		fault.TenantTimestampInvalid: {
			func(o *order) { o.Expires = o.Created }, func(o *order) { o.Expires = o.Expires.Add(time.Second) },
			func(o *order) { o.Created, o.Expires = o.Created.Add(-time.Minute), o.Created.Add(-2*time.Second) },
			func(o *order) { o.Created = o.Created.Add(3 * time.Minute) },
		},
		fault.TenantKeyUnavailable: {func(o *order) { o.KeyID = "nobody" }, func(o *order) { o.KeyID = "old" }},
		fault.TenantKeyMismatch: {
			func(o *order) { o.KeyID, o.key = "g1", m.globex },
			func(o *order) { o.Authority = "elsewhere.example" }, func(o *order) { o.Authority = "shop.example:8443" },
		},
		fault.TenantInvalidSignature: {
			func(o *order) { o.key = m.globex }, // which has a k1 of its own
			func(o *order) { o.Alg = "EdDSA" }, func(o *order) { o.Nonce = strings.Repeat("n", 1025) },
			func(o *order) { pay(o); o.Tag = "browser" },
		},
	} {
		for i, edit := range edits {
			m.place(m.order(edit)).refusedTenant(code, i)
		}
	}

	respell := func(old, with string) func(*order) {
		return func(o *order) {
			o.Header.Set("Signature-Input", strings.Replace(o.Header.Get("Signature-Input"), old, with, 1))
		}
	}
	original := m.order(withSignedBody)
	for code, alterations := range map[fault.Code][]func(*order){
		fault.TenantMissingComponent: {func(o *order) { o.Header.Del("Signature") }, func(o *order) { o.Header.Del("Content-Digest") }},
		fault.TenantTimestampInvalid: {respell("created=", "created=soon;x=")},
		fault.TenantInvalidSignature: {
			func(o *order) { o.body = `{"owls":9}` }, func(o *order) { o.body = "" }, func(o *order) { o.Target += "/more" },
			func(o *order) { o.Authority = "books.example:8443" }, respell("(", "(("), respell("ed25519", "hmac-sha256"),
		},
	} {
		for i, alter := range alterations {
			altered := *original
			altered.Header = original.Header.Clone()
			alter(&altered)
			m.place(&altered).refusedTenant(code, i)
		}
	}
	require.Zero(t, m.agent.calls.Load())
	m.place(original).echo() // no altered copy spent its nonce

	const trace = "4bf92f3577b34da6a3ce929d0e0e4736"
	original.Header.Set("Traceparent", "00-"+trace+"-00f067aa0ba902b7-01")
	details := m.place(original).refusedTenant(fault.TenantReplayDetected)
	assert.Equal(t, []string{trace, "/v1/agent/verify"}, []string{details.TraceID, details.Instance})
	refusals := m.decisions("call", "refuse")
	assert.Equal(t, []string{trace, details.Code}, []string{refusals[len(refusals)-1].TraceID, refusals[len(refusals)-1].Code})
}

func TestTenantNonceIsSpentOnce(t *testing.T) {
	for name, store := range map[string]func(*testing.T) string{
		"embedded": func(*testing.T) string { return "embedded" },
		"redis":    func(t *testing.T) string { return redis.Start(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			m := newMall(t, fmt.Sprintf("store: %q", store(t)))
			one := func(o *order) { o.Nonce = "one" }
			o, altered := m.order(one, withSignedBody), m.order(one, withSignedBody)
			altered.body = "other"
			m.place(altered).refusedTenant(fault.TenantInvalidSignature)
			m.place(m.order(one, func(o *order) { o.key = m.globex })).refusedTenant(fault.TenantInvalidSignature)

			codes := make([]string, 16)
			var all sync.WaitGroup
			for i := range codes {
				req := o.to(t, m.Listen)
				all.Go(func() {
					r, err := trySend(t, plainHTTP, req)
					assert.NoError(t, err)
					codes[i] = r.Header.Get(problem.Header)
				})
			}
			all.Wait()
			assert.Equal(t, strings.Repeat(string(fault.TenantReplayDetected), len(codes)-1), strings.Join(codes, ""))
			assert.EqualValues(t, 1, m.agent.calls.Load())

			m.stop()
			m.start()
			m.place(m.order(one, func(o *order) { o.Target += "/other" })).refusedTenant(fault.TenantReplayDetected)
			other := m.order(one, func(o *order) { o.Authority, o.key = "books.example:8443", m.globex })
			assert.Equal(t, "globex", m.place(other).echo().Header.Get("Parley-Tenant"))
		})
	}
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestTenantStreamEndsWithItsKey(t *testing.T) {
	for name, change := range map[string]func(*mall) (old, with string){
		"revoked":    func(*mall) (string, string) { return "ACTIVE", "REVOKED" },
		"replaced":   func(m *mall) (string, string) { return rawBase64(m.acme), rawBase64(m.globex) },
		"host moved": func(*mall) (string, string) { return "example: acme", "example: globex" },
		"for peers":  func(*mall) (string, string) { return "access: tenant", "access: granted" },
	} {
		t.Run(name, func(t *testing.T) {
			m := newMall(t, "")
			req := m.order(func(o *order) { o.Method, o.Target = http.MethodGet, "/v1/agent/events" }).to(t, m.Listen)
			s := m.agent.openStream(t, roundTripFunc(func(*http.Request) (*http.Response, error) { return plainHTTP.RoundTrip(req) }), req.URL.String())
			m.advance(10 * time.Minute) // it outlives its signature
			require.NoError(t, m.daemon.Reload())
			s.carries("still open")

			old, with := change(m)
			require.NoError(t, m.configure("%s", strings.Replace(m.config, old, with, 1)).daemon.Reload())
			require.Error(t, s.end())
			require.NoError(t, req.Context().Err(), "the test gave up first")
		})
	}
}

func TestTenantThroughTheSocket(t *testing.T) {
	m := newMall(t, "")
	o := m.order(withSignedBody)
	described := localapi.Request{Method: o.Method, URL: "http://shop.example" + o.Target, Headers: o.Header, Body: []byte(o.body)}
	explained := must(m.api.Explain(t.Context(), localapi.SavedRequest{Request: described}))
	assert.True(t, explained.Valid, explained.Steps)
	assert.Contains(t, explained.Base, `"@authority": shop.example`)

	assert.Equal(t, "acme", must(m.api.Verify(t.Context(), described)).Headers["Parley-Tenant"])
	_, err := m.api.Verify(t.Context(), described)
	refusal(t, err, fault.TenantReplayDetected)

	described.Body = []byte("other")
	assert.Equal(t, string(fault.TenantInvalidSignature), must(m.api.Explain(t.Context(), localapi.SavedRequest{Request: described})).Steps[2].Code)
	for _, path := range []string{"/mcp", "/a2a"} {
		_, err = m.api.Verify(t.Context(), localapi.Request{Method: http.MethodPost, URL: path, Body: []byte(`{"jsonrpc":"2.0","id":1,"method":"tools/list"}`)})
		refusal(t, err, fault.RouteNeedsProxy)
	}
}
