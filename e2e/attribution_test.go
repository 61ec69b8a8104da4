package e2e

import (
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

const outsideCAs = "attestation: {tpm2: [ca.pem], webauthn_packed: [ca.pem], apple_secure_enclave: [ca.pem]}\n"

// attested returns the holder of a token with an envelope from ca, and the envelope's leaf.
func (o outside) attested(issuer, key foreignKey, ca *attesttest.CA, format attest.Format, edits ...attesttest.Edit) (outsider, *x509.Certificate) {
	binding := attest.Binding{Key: key.Public(), Issuer: outsideURL, Subject: outsideSubject, IssuedAt: o.now().Unix()}
	envelope := ca.Attest(format, binding, key.private, edits...)
	return o.token(issuer, key, foreignJSON{
		"iat": binding.IssuedAt, "cnf": foreignJSON{"jwk": key.jwk(), "attestation": json.RawMessage(envelope.JSON())},
	}), envelope.Leaf
}

func withClientName(name string, req *request) *request {
	req.header.Set("X-Client-Name", name)
	return req
}

// member returns what is at a dotted path in a reply's JSON.
func (r reply) member(path string) (value any) {
	r.t.Helper()
	require.NoError(r.t, json.Unmarshal([]byte(r.Body), &value), r.Body)
	for name := range strings.SplitSeq(path, ".") {
		object, _ := value.(foreignJSON)
		value = object[name]
	}
	return value
}

const sessionReport = "/.well-known/parley-session"

func TestAttestationInAnAgentToken(t *testing.T) {
	o, key := newOutside(t, outsideRoutes+outsideCAs), newForeignKey("ES256")
	for _, format := range []attest.Format{attest.TPM2, attest.WebAuthnPacked, attest.AppleSecureEnclave} {
		s, _ := o.attested(key, key, o.ca, format)
		told := s.told()
		assert.Equal(t, "hardware", told.Get("Parley-Tier"), format)
		assert.Empty(t, told.Get("Parley-Issuer"), "it vouches for the key, and not for iss")
		assert.Equal(t, "verified", o.lastAttribution().Attestation)
		assert.Equal(t, string(format), s.get(sessionReport).member("attribution.decision.attestation.format"))
		s.get("/peers").refused(fault.AuthenticationRequired)

		s, _ = o.attested(key, key, attesttest.NewCA(), format)
		assert.Equal(t, "software", s.told().Get("Parley-Tier"))
		assert.Equal(t, "chain_invalid", o.lastAttribution().Attestation)
	}
	thief, iat := newForeignKey("ES256"), o.now().Unix()
	envelope := o.ca.Attest(attest.TPM2, attest.Binding{Key: key.Public(), Issuer: outsideURL, Subject: outsideSubject, IssuedAt: iat}, nil).JSON()
	for outcome, changes := range map[string]foreignJSON{
		"key_binding_failed": {"iat": iat, "cnf": foreignJSON{"jwk": thief.jwk(), "attestation": json.RawMessage(envelope)}},
		"challenge_mismatch": {"iat": iat - 1, "cnf": foreignJSON{"jwk": thief.jwk(), "attestation": json.RawMessage(envelope)}},
		"format_unsupported": {"iat": iat, "cnf": foreignJSON{"jwk": thief.jwk(), "attestation": json.RawMessage(strings.Replace(string(envelope), `"tpm2"`, `"other"`, 1))}},
		"malformed":          {"cnf": foreignJSON{"jwk": thief.jwk(), "attestation": 7}},
	} {
		assert.Equal(t, "software", o.token(thief, thief, changes).told().Get("Parley-Tier"))
		assert.Equal(t, outcome, o.lastAttribution().Attestation)
	}
}

func TestTheCascade(t *testing.T) {
	o := newOutside(t, outsideRoutes+outsideCAs+"attribution: {operator_attested: ["+outsideURL+"]}")
	issuer, key, nobody := newForeignKey(""), newForeignKey("ES256"), o.bob.stranger()
	o.publish("k1", issuer)
	withCRL := func(c *x509.Certificate) { c.CRLDistributionPoints = []string{outsideURL + "/crl"} }
	live, _ := o.attested(issuer, key, o.ca, attest.TPM2, withCRL)
	revoked, leaf := o.attested(issuer, key, o.ca, attest.TPM2, withCRL)
	refused, _ := o.attested(issuer, key, attesttest.NewCA(), attest.TPM2)
	o.files.Store("/crl", string(o.ca.CRL(attesttest.List(leaf))))
	get := func(s outsider) *request { return s.signed(http.MethodGet, "/", "") }
	forged := o.keyed(issuer, "%s", o.hwk(key).value[4:])

	keyless, bearer := get(o.hwk(key)), nobody.request(http.MethodGet, "/", "")
	keyless.header.Del("Signature-Key")
	bearer.header.Set("Authorization", "Bearer a-user's")

	for i, c := range []struct {
		req                    *request
		tier, code, revocation string
	}{
		{nobody.request(http.MethodGet, "/", ""), "anonymous", "", ""},
		{withClientName("MCP-Client", nobody.request(http.MethodGet, "/", "")), "anonymous", "", ""},
		{withClientName("cursor", nobody.request(http.MethodGet, "/", "")), "unverified_client", "", ""},
		{bearer, "anonymous", "", ""},
		{keyless, "anonymous", "signature_invalid", ""},
		{get(forged), "anonymous", "signature_invalid", ""},
		{withClientName("cursor", get(forged)), "unverified_client", "signature_invalid", ""},
		{get(o.token(key, key, foreignJSON{"iat": o.now().Unix() - 400})), "anonymous", "agent_token_expired", ""},
		{withClientName("cursor", get(o.hwk(key))), "software", "", ""},
		{get(o.token(issuer, key, nil)), "operator_attested", "", ""},
		{get(refused), "operator_attested", "", "not_checked"},
		{get(revoked), "software", "", "revoked"},
		{get(live), "hardware", "", "live"},
	} {
		told, logged := nobody.send(c.req).echo().Header, o.lastAttribution()
		verified := c.tier != "anonymous" && c.tier != "unverified_client"
		assert.Equal(t, c.tier, told.Get("Parley-Tier"), i)
		assert.Equal(t, verified, told.Get("Parley-Caller") != "", i)
		assert.Equal(t, c.revocation, logged.Revocation, i)
		assert.Equal(t, localapi.Attribution{
			SignaturePresent: c.req.header["Signature"] != nil, SignatureVerified: verified, SignatureErrorCode: c.code, ResolvedTier: c.tier,
		}, *logged.Attribution, i)
	}
}

func TestASignatureIsNotBlamedForItsToken(t *testing.T) {
	o, key := newOutside(t, outsideRoutes), newForeignKey("")
	s := o.hwk(key)
	req := s.signed(http.MethodGet, "/", "")
	req.header.Set(field.AIPToken, "x")
	s.send(req).refused(fault.AIPTokenMalformed)
	logged := o.lastAttribution()
	assert.Equal(t, localapi.Attribution{SignaturePresent: true, SignatureVerified: true, ResolvedTier: "software"}, *logged.Attribution)
	assert.Equal(t, []string{"refuse", "urn:jkt:sha-256:" + key.jkt()}, []string{logged.Decision, logged.Caller})
}

func TestClientInfoComesBeforeTheHeaders(t *testing.T) {
	c := newOutside(t, "routes: [{path: /, access: open, protocol: mcp}]").bob.stranger()
	for name, want := range map[string]string{"editor": "editor/1", "MCP": "script/2", " ": "script/2"} {
		req := c.request(http.MethodPost, "/", `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"clientInfo":{"name":"`+name+`","version":"1"}}}`)
		req.header = http.Header{"Content-Type": {"application/json"}, "X-Client-Name": {"script"}, "X-Client-Version": {"2"}}
		assert.Equal(t, want, c.send(req).echo().Header.Get("Parley-Client"), name)
	}
}

func TestAllowlistEntries(t *testing.T) {
	o, key, issuer := newOutside(t, outsideRoutes), newForeignKey(""), newForeignKey("")
	o.publish("k1", issuer)
	for entry, source := range map[string]any{
		outsideURL: "issuer", outsideURL + ":" + outsideSubject: "issuer_subject", key.jkt(): "thumbprint",
		outsideURL + ":aauth:bot": nil, outsideURL + "/": nil, "https://other.agents.test": nil,
	} {
		o.reconfigure(fmt.Sprintf("%sattribution: {operator_attested: [%q]}", outsideRoutes, entry))
		r := o.token(issuer, key, nil).get(sessionReport)
		assert.Equal(t, source, r.member("attribution.decision.operator_allowlist_source"), entry)
		assert.Equal(t, source != nil, r.member("attribution.tier") == "operator_attested", entry)
		o.token(issuer, key, nil).get("/peers").refused(fault.AuthenticationRequired, "a tier is no grant")
	}
	o.reconfigure(outsideRoutes + "attribution: {operator_attested: ['" + outsideURL + ":8443']}")
	assert.Equal(t, "software", o.token(issuer, key, foreignJSON{"sub": "8443"}).told().Get("Parley-Tier"), "a port is no subject")
}

func TestSelfAssertedClaimsEarnNothing(t *testing.T) {
	o := newOutside(t, fmt.Sprintf("%sattribution: {operator_attested: [%q, %q]}", outsideRoutes, outsideURL, outsideURL+":"+outsideSubject))
	o.bob.put(localapi.Peer{Name: "bot", Issuer: outsideURL, Subject: outsideSubject, Allow: []string{"call"}})
	key := newForeignKey("")
	assert.Equal(t, "bot", o.vouched(key).get("/peers").echo().Header.Get("Parley-Peer"))
	for _, s := range []outsider{o.selfSigned(key), o.token(key, key, nil), o.token(key, key, foreignJSON{"dwk": "other"})} {
		for range 2 { // the second time, it is remembered
			told := s.told()
			assert.Equal(t, "software", told.Get("Parley-Tier"))
			for _, name := range []string{"Parley-Issuer", "Parley-Subject", "Parley-Peer", "Parley-Grants"} {
				assert.Empty(t, told[name], name)
			}
			assert.Empty(t, o.lastAttribution().Issuer)
			s.get("/peers").refused(fault.AuthenticationRequired)
		}
		assert.Equal(t, true, s.get(sessionReport).member("attribution.self_asserted"))
	}
}

func TestWhatFallsThrough(t *testing.T) {
	const routes = "routes: [{path: /, access: open}, {path: /a2a, access: open, protocol: a2a}]\n"
	o := newOutside(t, routes)
	s := o.hwk(newForeignKey(""))
	altered := func(target, body string, header ...string) *request {
		req := s.signed(http.MethodPost, target, "5")
		req.header.Set("Content-Type", "application/json")
		if req.body = body; header != nil {
			req.header.Set(header[0], header[1])
		}
		return req
	}
	echo := s.send(altered("/", "6")).echo()
	assert.Equal(t, []string{"6", "anonymous", ""}, []string{echo.Body, echo.Header.Get("Parley-Tier"), echo.Header.Get("Parley-Caller")})
	assert.Equal(t, "digest_mismatch", o.lastAttribution().SignatureErrorCode)
	s.send(altered("/", "6", field.Receiver, o.bob.AID)).refused(fault.DigestMismatch)
	assert.Equal(t, "digest_mismatch", s.send(altered("/a2a", a2aMessageWith("x").body)).Header.Get(problem.Header))
	late := s.signed(http.MethodGet, "/", "", createdIn(-time.Hour))
	late.header.Set(field.AIPToken, "x")
	s.send(late).refused(fault.SignatureExpired)

	elsewhere := o.hwk(newForeignKey(""))
	elsewhere.public.Authority = "other.invalid"
	for host, code := range map[string]string{"other.invalid": "authority_mismatch", "balancer.invalid": "signature_invalid"} {
		req := elsewhere.build(elsewhere.signed(http.MethodGet, "/", ""))
		req.Host = host
		assert.Equal(t, "anonymous", send(t, elsewhere.wire, req).echo().Header.Get("Parley-Tier"))
		assert.Equal(t, code, o.lastAttribution().SignatureErrorCode)
	}
	o.reconfigure(routes + "signatures: {strict: true}")
	s.send(altered("/", "6")).challenged(fault.DigestMismatch, "invalid_signature")
	assert.Equal(t, "refuse", o.lastAttribution().Decision)
}

func TestAnonymousWrites(t *testing.T) {
	const config = `attribution: {%s}
routes: [{path: /, access: open}, {path: /allow, access: open, anonymous_writes: allow},
  {path: /warn, access: open, anonymous_writes: warn}, {path: /reject, access: open, anonymous_writes: reject}]`
	o := newOutside(t, fmt.Sprintf(config, ""))
	c, s := o.bob.stranger(), o.hwk(newForeignKey(""))
	outcome := func(req *request) string {
		if r := c.send(req); r.Status != http.StatusOK {
			r.refused(fault.AttributionRequired)
			assert.Equal(t, http.StatusForbidden, r.Status)
			assert.Empty(t, r.Header.Get("Accept-Signature-Scheme"))
			return fmt.Sprint("reject ", r.member("details.current_tier"), "<", r.member("details.min_tier"))
		} else if r.Header.Get(field.AttributionWarning) != "" {
			return "warn"
		}
		return "allow"
	}
	post := func(path string) *request { return c.request(http.MethodPost, path, "5") }
	for _, global := range []string{"allow", "warn", "reject"} {
		o.reconfigure(fmt.Sprintf(config, "anonymous_writes: "+global))
		for path, want := range map[string]string{"/": global, "/allow": "allow", "/warn": "warn", "/reject": "reject"} {
			assert.Equal(t, want, strings.TrimSuffix(outcome(post(path)), " anonymous<unverified_client"), "%s under %s", path, global)
			assert.Equal(t, "allow", outcome(withClientName("cursor", post(path))))
			assert.Equal(t, "allow", outcome(c.request(http.MethodGet, path, "")))
		}
	}
	socket := c.request(http.MethodGet, "/ws", "")
	socket.header = http.Header{"Upgrade": {"websocket"}, "Connection": {"Upgrade"}}
	assert.Equal(t, "reject anonymous<unverified_client", outcome(socket))

	open := o.agent.openStream(t, posting{c.wire}, c.listener.String()+"/allow/events")
	o.reconfigure(fmt.Sprintf(config, "min_tier: software"))
	require.Error(t, open.end(), "an open write ends with the policy that let it in")
	assert.Equal(t, "reject anonymous<software", outcome(post("/allow")))
	assert.Equal(t, "reject unverified_client<software", outcome(withClientName("cursor", post("/"))))
	assert.Equal(t, "allow", outcome(s.signed(http.MethodPost, "/", "5")))
	s.send(withClientName("cursor", s.signed(http.MethodPost, "/", "5", createdIn(time.Hour)))).challenged(fault.ClockSkew, "clock_skew")
	assert.Equal(t, "unverified_client", o.lastAttribution().ResolvedTier)
}

// attributionScript is a stdio server that answers with what it was told.
const attributionScript = `#!/bin/sh
while read -r line; do
	id=$(echo "$line" | sed -n 's/^{"id":\([0-9]*\).*/\1/p')
	[ -z "$id" ] || echo '{"jsonrpc":"2.0","id":'$id',"result":{"Header":{"Parley-Tier":["'$PARLEY_TIER'"],"Parley-Issuer":["'$PARLEY_ISSUER'"]}}}'
done
`

func TestOneResultOverEveryTransport(t *testing.T) {
	const config = `attribution: {anonymous_writes: %s, operator_attested: [` + outsideURL + `]}
routes: [{path: /, access: open}, {path: /mcp, access: open, protocol: mcp}, {path: /stdio, access: open, protocol: mcp, command: [./server]}]`
	const call = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"x","_meta":{"io.modelcontextprotocol/clientInfo":{"name":%q}}}}`
	o := newOutside(t, "")
	require.NoError(t, os.WriteFile(o.bob.opts.Home.Path("server"), []byte(attributionScript), 0o700))
	c, s := o.bob.stranger(), o.vouched(newForeignKey(""))
	for _, want := range []struct{ policy, name, tier, issuer, outcome string }{
		{"warn", "mcp", "anonymous", "", "warned"},
		{"reject", "mcp", "anonymous", "", "refused"},
		{"reject", "cursor", "unverified_client", "", ""},
		{"reject", "cursor", "operator_attested", outsideURL, ""},
	} {
		o.reconfigure(fmt.Sprintf(config, want.policy))
		build := func(path, body string) *request {
			req := c.request(http.MethodPost, path, body)
			if want.issuer != "" {
				req = s.signed(http.MethodPost, path, body)
			}
			req.header.Set("Content-Type", "application/json")
			req.header.Set("Accept", "application/json")
			return req
		}
		message := fmt.Sprintf(call, want.name)
		stdio := build("/stdio", message)
		opened := c.send(build("/stdio", `{"jsonrpc":"2.0","id":0,"method":"initialize","params":{"clientInfo":{"name":"`+want.name+`"}}}`))
		stdio.header.Set("Mcp-Session-Id", opened.Header.Get("Mcp-Session-Id"))
		for _, req := range []*request{withClientName(want.name, build("/rest", message)), build("/mcp", message), stdio} {
			r := c.send(req)
			assert.Equal(t, want.tier, o.lastAttribution().ResolvedTier, req.target)
			assert.Equal(t, want.outcome == "warned", r.Header.Get(field.AttributionWarning) != "", req.target)
			if want.outcome == "refused" {
				r.refused(fault.AttributionRequired, req.target)
				assert.Contains(t, r.Body, `"min_tier":"unverified_client"`, req.target)
				continue
			}
			assert.Contains(t, r.Body, `"Parley-Tier":["`+want.tier+`"]`, req.target)
			assert.Equal(t, want.issuer != "", strings.Contains(r.Body, `"Parley-Issuer":["`+outsideURL+`"]`), req.target)
		}

		verified, err := o.bob.api.Verify(t.Context(), withClientName(want.name, build("/rest", message)).described())
		logged := o.lastAttribution()
		assert.Equal(t, []string{"socket", want.tier}, []string{logged.Remote, logged.ResolvedTier})
		if want.outcome == "refused" {
			refusal(t, err, fault.AttributionRequired)
		} else if assert.NoError(t, err) {
			assert.Equal(t, []string{want.tier, want.issuer}, []string{verified.Headers["Parley-Tier"], verified.Headers["Parley-Issuer"]})
			assert.Equal(t, want.outcome == "warned", verified.Headers[field.AttributionWarning] != "")
		}
	}
}

func TestSessionReport(t *testing.T) {
	const routes = "routes: [{path: /, access: open, anonymous_writes: warn}, {path: /secret, anonymous_writes: reject}]\n"
	o, key := newOutside(t, routes+"signatures: {strict: true}\nattribution: {min_tier: software}"), newForeignKey("ES256")
	s := o.vouched(key)
	req := withClientName("cursor", s.signed(http.MethodGet, sessionReport, ""))
	assert.JSONEq(t, fmt.Sprintf(`{
		"attribution": {"tier": "software", "agent_iss": %q, "agent_sub": %q, "self_asserted": false, "client_name": "cursor",
			"agent_thumbprint": %q, "agent_algorithm": "ES256", "agent_public_key": %q,
			"decision": {"signature_present": true, "signature_verified": true, "resolved_tier": "software", "client_info_raw_name": "cursor"}},
		"aauth": {"verified": true, "admitted": false}, "grants": [], "eligible_for_trusted_writes": true,
		"policy": {"anonymous_writes": "allow", "min_tier": "software", "per_path": {"/": "warn"}}
	}`, outsideURL, outsideSubject, key.jkt(), key.Public().JWK()), s.send(req).Body)
	s.send(req).refused(fault.ReplayDetected)

	late := s.send(s.signed(http.MethodGet, sessionReport+"?client_name=Unknown", "", createdIn(time.Hour)))
	assert.Equal(t, foreignJSON{
		"signature_present": true, "signature_verified": false, "signature_error_code": "clock_skew", "resolved_tier": "anonymous",
		"client_info_raw_name": "Unknown", "client_info_normalised_to_null_reason": "too_generic",
	}, late.member("attribution.decision"))
	assert.Equal(t, false, late.member("eligible_for_trusted_writes"))
	assert.Zero(t, o.agent.calls.Load())

	assert.Equal(t, "/session", s.get("/session").echo().Target, "the agent's own")
	o.reconfigure(routes + "attribution: {session: true}")
	assert.Equal(t, "2", s.get("/session?client_name=cursor&client_version=2").member("attribution.client_version"))
}

func TestSignersAsPeers(t *testing.T) {
	for scheme, peer := range map[string]localapi.Peer{
		"hwk": {}, "jkt-jwt": {}, "x509": {}, "self-signed": {},
		"jwt": {Issuer: outsideURL, Subject: outsideSubject}, "jwks_uri": {KeyURL: outsideURL}, "bot-member": {KeyURL: outsideURL},
	} {
		t.Run(scheme, func(t *testing.T) {
			o, key := newOutside(t, outsideRoots+"routes: [{path: /}, {path: /admin, capability: admin}]"), newForeignKey("")
			s := outsiderSchemes[scheme](o, key)
			if peer.Name, peer.Allow = "bot", []string{"call"}; peer.Issuer+peer.KeyURL == "" {
				peer.JKT = key.jkt()
			}
			s.get("/").refused(fault.AuthenticationRequired)
			o.bob.put(peer)
			told := s.get("/").echo().Header
			assert.Equal(t, []string{"bot", "call", "operator_attested"}, []string{told.Get("Parley-Peer"), told.Get("Parley-Grants"), told.Get("Parley-Tier")})
			s.get("/admin").refused(fault.PolicyViolation)
			s.send(s.signed(http.MethodGet, "/", "", createdIn(-time.Hour))).refused(fault.SignatureExpired)

			events := o.agent.openStream(t, headerAdder{s.wire, s.signed(http.MethodGet, "/events", "").header}, s.listener.String()+"/events")
			o.bob.put(localapi.Peer{Name: "other", JKT: newForeignKey("").jkt()})
			events.carries("before")
			require.NoError(t, o.bob.api.RemovePeer(t.Context(), "bot"))
			require.Error(t, events.end())
			eventually(t, "the end is logged", func() bool { return len(o.bob.decisions("stream", "refuse")) == 1 })
			s.get("/").refused(fault.AuthenticationRequired)
		})
	}
}

type posting struct{ via http.RoundTripper }

func (p posting) RoundTrip(req *http.Request) (*http.Response, error) {
	req.Method = http.MethodPost
	return p.via.RoundTrip(req)
}

type headerAdder struct {
	via    http.RoundTripper
	header http.Header
}

func (h headerAdder) RoundTrip(req *http.Request) (*http.Response, error) {
	req.Header = h.header
	return h.via.RoundTrip(req)
}
