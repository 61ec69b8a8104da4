package e2e

import (
	"bufio"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

const (
	tierRoutes = `routes:
  - {path: /}
  - {path: /vault, min_tier: hardware}
`
	trustsCA = "private_hosts: [127.0.0.1]\nattestation: {tpm2: [ca.pem]}\n"
)

// A tierCast is bob, who believes a CA, and a pinned caller that has not shaken hands.
type tierCast struct {
	*world
	bob     *node
	alice   *caller
	agent   *agent
	ca      *attesttest.CA
	crlURL  string
	crl     atomic.Pointer[[]byte]
	fetches atomic.Int64
}

func newTierCast(t *testing.T, routes string) *tierCast {
	c := &tierCast{world: newWorld(t), agent: newAgent(t), ca: attesttest.NewCA()}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		c.fetches.Add(1)
		_, _ = w.Write(*c.crl.Load())
	}))
	t.Cleanup(server.Close)
	c.crlURL = server.URL
	c.revoke()
	c.bob = c.node("bob").serving(c.agent.URL).configure("%s%s", trustsCA, routes)
	c.bob.write("ca.pem", c.ca.PEM())
	c.alice = c.bob.start().stranger().rootedIn(must(keys.Generate(keys.ES256)))
	c.bob.put(localapi.Peer{Name: "alice", AID: c.alice.aid.String(), Allow: []string{"call"}})
	return c
}

func (c *tierCast) revoke(certs ...*x509.Certificate) {
	c.crl.Store(new(c.ca.CRL(attesttest.List(certs...))))
}

func (c *tierCast) attest(edits ...attesttest.Edit) *attesttest.Envelope {
	edits = append(edits, func(cert *x509.Certificate) { cert.CRLDistributionPoints = []string{c.crlURL} })
	return c.ca.Attest(attest.TPM2, attest.Binding{Key: c.alice.root.Public(), Issuer: c.alice.aid.String()}, nil, edits...)
}

func (c *tierCast) present(envelope []byte) {
	c.alice.extensions = map[string]json.RawMessage{"com.github.parley-agents.attestation": envelope}
	c.alice.shakeHands()
}

// has requires alice's tier, and that only the route which demands more refuses her.
func (c *tierCast) has(want string) {
	c.t.Helper()
	require.Equal(c.t, want, c.alice.get("/").echo().Header.Get("Parley-Tier"))
	if r := c.alice.get("/vault"); want == tier.Hardware {
		r.echo()
	} else {
		r.lacksTier(tier.Hardware, want)
	}
}

func (r reply) lacksTier(minimum, current string) {
	r.t.Helper()
	r.refused(fault.AttributionRequired)
	require.Equal(r.t, http.StatusForbidden, r.Status)
	require.Contains(r.t, r.Body, `"min_tier":"`+minimum+`"`)
	require.Contains(r.t, r.Body, `"current_tier":"`+current+`"`)
}

func (c *tierCast) lastRefusal() localapi.Decision {
	refusals := c.bob.decisions("attestation", "refuse")
	require.NotEmpty(c.t, refusals)
	return refusals[len(refusals)-1]
}

func TestAttestationLastsWithoutCostPerCall(t *testing.T) {
	c := newTierCast(t, tierRoutes)
	e := c.attest()
	for range 5 {
		c.present(e.JSON())
		c.has(tier.Hardware)
	}
	require.NoError(t, c.bob.daemon.Reload())
	c.has(tier.Hardware)
	assert.EqualValues(t, 1, c.fetches.Load())
	logged := c.bob.decisions("attestation", "allow")
	require.Len(t, logged, 1)
	assert.Equal(t, []string{"alice", "tpm2", "verified", "live"}, []string{logged[0].Peer, logged[0].Operation, logged[0].Attestation, logged[0].Revocation})

	c.bob.stop()
	c.bob.start()
	c.has(tier.Hardware)

	c.alice.extensions = nil
	c.alice.shakeHands()
	c.has(tier.OperatorAttested)
	c.bob.stop()
	c.bob.start()
	c.has(tier.OperatorAttested)
}

func TestBadAttestationFailsNoHandshake(t *testing.T) {
	c := newTierCast(t, tierRoutes)
	anothers := c.ca.Attest(attest.TPM2, attest.Binding{Key: must(keys.Generate(keys.ES256)).Public(), Issuer: c.alice.aid.String()}, nil)
	truncated, revoked := c.attest(), c.attest()
	truncated.SignCertInfo(truncated.Bytes("certInfo")[:20])
	c.revoke(revoked.Leaf)
	for _, bad := range []struct {
		outcome  string
		envelope []byte
	}{
		{"key_binding_failed", anothers.JSON()},
		{"malformed", truncated.JSON()},
		{"revoked", revoked.JSON()},
		{"malformed", fmt.Appendf(nil, `"%030000d"`, 0)},
		{"chain_invalid", c.attest(func(cert *x509.Certificate) { cert.NotAfter = time.Now().Add(-time.Minute) }).JSON()},
	} {
		c.present(bad.envelope)
		c.has(tier.OperatorAttested)
		assert.Equal(t, bad.outcome, c.lastRefusal().Attestation)
		assert.NotEmpty(t, c.lastRefusal().Reason)
	}
}

func TestAttestationFollowsTheConfiguration(t *testing.T) {
	c := newTierCast(t, tierRoutes)
	c.present(c.attest().JSON())
	for _, step := range []struct{ config, tier, reason string }{
		{"", tier.OperatorAttested, "no root is configured"},
		{trustsCA, tier.Hardware, ""},
		{"attestation: {webauthn_packed: [ca.pem]}\n", tier.OperatorAttested, "no root is configured"},
		{"attestation: {tpm2: [ca.pem]}\n", tier.OperatorAttested, "private_hosts"},
		{"attestation: {tpm2: [ca.pem], unsafe_revocation_fail_open: true}\n", tier.Hardware, ""},
	} {
		require.NoError(t, c.bob.configure("%s%s", step.config, tierRoutes).daemon.Reload())
		c.has(step.tier)
		assert.Contains(t, c.lastRefusal().Reason, step.reason)
	}
	c.bob.write("ca.pem", attesttest.NewCA().PEM())
	eventually(t, "the new root to be read", func() bool { return c.alice.get("/vault").Status == http.StatusForbidden })
}

func TestAttestationEnds(t *testing.T) {
	c := newTierCast(t, tierRoutes)
	e := c.attest()
	c.present(e.JSON())
	c.has(tier.Hardware)
	c.revoke(e.Leaf)
	c.advance(attest.DefaultCacheTime)
	c.has(tier.OperatorAttested)

	c.present(c.attest(func(cert *x509.Certificate) { cert.NotAfter = c.now().Add(time.Minute) }).JSON())
	c.has(tier.Hardware)
	c.advance(time.Minute + time.Second)
	c.has(tier.OperatorAttested)
}

func TestAnOpenCallEndsWithItsTier(t *testing.T) {
	const routes = "routes: [{path: /, min_tier: hardware}]"
	c := newTierCast(t, routes)
	e := c.attest()
	c.present(e.JSON())
	resp, err := c.alice.wire.RoundTrip(c.alice.build(c.alice.signed(http.MethodGet, "/events", "")))
	require.NoError(t, err)
	defer resp.Body.Close()
	s := stream{t, c.agent, bufio.NewReader(resp.Body)}
	require.NoError(t, c.bob.configure("ca: [ca.pem]\n%s%s", trustsCA, routes).daemon.Reload())
	eventually(t, "a new verdict", func() bool { return len(c.bob.decisions("attestation", "allow")) == 2 })
	s.carries("after a reload")

	c.revoke(e.Leaf)
	c.advance(attest.DefaultCacheTime)
	require.Error(t, s.end())
	eventually(t, "the reason to be logged", func() bool { return len(c.bob.decisions("stream", "refuse")) == 1 })
	assert.Equal(t, string(fault.AttributionRequired), c.bob.decisions("stream", "refuse")[0].Code)
}

func TestMinTierAppliesToEveryCaller(t *testing.T) {
	routes := "routes:\n"
	for _, name := range tier.Rising {
		routes += fmt.Sprintf("  - {path: /%s, access: open, min_tier: %s}\n", name, name)
	}
	c := newTierCast(t, routes)
	c.present(c.attest().JSON())
	stranger, guest := c.bob.stranger(), c.bob.guest("guest")
	calling := func(name string) func(string) reply {
		return func(path string) reply {
			req := stranger.request(http.MethodGet, path, "")
			req.header.Set("X-Client-Name", name)
			req.header.Set("Parley-Tier", tier.Hardware)
			return stranger.send(req)
		}
	}
	for rank, get := range []func(string) reply{calling("unknown"), calling("editor"), stranger.get, guest.get, c.alice.get} {
		for needed, name := range tier.Rising {
			if r := get("/" + name); rank >= needed {
				assert.Equal(t, tier.Rising[rank], r.echo().Header.Get("Parley-Tier"))
			} else {
				r.lacksTier(name, tier.Rising[rank])
			}
		}
	}
	var body struct {
		ErrorCode string `json:"error_code"`
		Details   map[string]any
	}
	require.NoError(t, json.Unmarshal([]byte(guest.get("/hardware").Body), &body))
	assert.Equal(t, "ATTRIBUTION_REQUIRED", body.ErrorCode)
	assert.Subset(t, body.Details, map[string]any{"min_tier": "hardware", "current_tier": "operator_attested", "retryable": false})
}

func TestMinTierInEachProtocolsShape(t *testing.T) {
	c := newTierCast(t, `routes:
  - {path: /mcp, protocol: mcp, access: open, min_tier: unverified_client}
  - {path: /a2a, protocol: a2a, access: open, min_tier: software}
`)
	post := func(path, method, params string) reply {
		req := c.alice.request(http.MethodPost, path, `{"jsonrpc":"2.0","id":7,"method":"`+method+`","params":`+params+`}`)
		req.header.Set("Content-Type", "application/json")
		return c.alice.send(req)
	}
	for minimum, r := range map[string]reply{
		tier.UnverifiedClient: post("/mcp", "initialize", `{"clientInfo":{"name":"mcp"}}`),
		tier.Software:         post("/a2a", "GetTask", `{"id":"x"}`),
	} {
		r.lacksTier(minimum, tier.Anonymous)
		assert.Contains(t, r.Body, `"id":7`)
	}
	post("/mcp", "ping", `{}`).lacksTier(tier.UnverifiedClient, tier.Anonymous)
	require.Zero(t, c.agent.calls.Load())
	assert.Equal(t, tier.UnverifiedClient, post("/mcp", "initialize", `{"clientInfo":{"name":"editor"}}`).echo().Header.Get("Parley-Tier"))
}
