package e2e

import (
	"crypto/sha512"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/localapi"
)

var outsiderSchemes = map[string]func(outside, foreignKey) outsider{
	"hwk":         outside.hwk,
	"jkt-jwt":     func(o outside, k foreignKey) outsider { return o.delegatedBy(k, newForeignKey(k.alg)) },
	"jwt":         outside.vouched,
	"self-signed": outside.selfSigned,
	"jwks_uri":    outside.discovered,
	"x509":        func(o outside, k foreignKey) outsider { return o.certified(k, o.ca.Issue("bot", k.private.Public())) },
	"bot-string":  func(o outside, k foreignKey) outsider { return o.bot(k, `"`+outsideURL+`"`) },
	"bot-member":  func(o outside, k foreignKey) outsider { return o.bot(k, `sig="`+outsideURL+`"`) },
}

func TestEachSchemeWithEachAlgorithm(t *testing.T) {
	for name, scheme := range outsiderSchemes {
		t.Run(name, func(t *testing.T) {
			o := newOutside(t, outsideRoutes+outsideRoots)
			for _, alg := range []string{"Ed25519", "ES256", "ES384", "PS512", "RS256"} {
				o.advance(11 * time.Minute) // the keys of the round before are forgotten
				key := newForeignKey(alg)
				s := scheme(o, key)
				req := s.signed(http.MethodPost, "/proved/a", "5")
				s.send(&request{req.method, req.target, "6", req.header}).challenged(fault.DigestMismatch, "invalid_signature", alg)
				s.send(&request{req.method, "/proved/b", req.body, req.header}).challenged(fault.SignatureInvalid, "invalid_signature", alg)

				told, id := s.send(req).echo().Header, "urn:jkt:sha-256:"+key.jkt()
				if name == "jwks_uri" || strings.HasPrefix(name, "bot") {
					id = outsideURL
				}
				assert.Equal(t, id, told.Get("Parley-Caller"), alg)
				assert.Equal(t, key.jkt()+" "+alg, told.Get("Parley-Key"))
				assert.Equal(t, "software", told.Get("Parley-Tier"))
				assert.Equal(t, name == "jwt", told.Get("Parley-Issuer") == outsideURL)
				s.send(req).challenged(fault.ReplayDetected, "invalid_signature", alg)
				s.get("/peers").refused(fault.AuthenticationRequired, alg)
			}
		})
	}
}

func TestJKTJWTUnderSHA512IsTheSameSigner(t *testing.T) {
	o, root, key := newOutside(t, outsideRoutes), newForeignKey("ES256"), newForeignKey("")
	sum := sha512.Sum512(root.Public().JWK())
	under := func(typ, issuer string) outsider {
		return o.keyed(key, "jkt-jwt;jwt=%q", root.jwt(foreignJSON{"typ": typ, "jwk": root.jwk()},
			foreignJSON{"iss": issuer, "iat": o.now().Unix(), "exp": o.now().Unix() + 60, "cnf": foreignJSON{"jwk": key.jwk()}}))
	}
	short, long := "urn:jkt:sha-256:"+root.jkt(), "urn:jkt:sha-512:"+b64.Encode(sum[:])
	assert.Equal(t, short, under("jkt-s512+jwt", long).told().Get("Parley-Caller"))
	under("jkt-s512+jwt", short).get("/proved").refused(fault.InvalidJWT)
	under("jkt-s256+jwt", long).get("/proved").refused(fault.InvalidJWT)
}

func TestSignatureErrorNamesTheFault(t *testing.T) {
	o, key, issuer := newOutside(t, outsideRoutes), newForeignKey(""), newForeignKey("")
	o.publish("k1", issuer)
	o.files.Store("/.well-known/none", `{}`)
	o.files.Store("/.well-known/other", `{"issuer":"https://other.agents.test"}`)
	now, bareRSA := o.now().Unix(), newForeignKey("RS256").jwk()
	delete(bareRSA, "alg")
	found := func(dwk, kid string) outsider {
		return o.keyed(key, "jwks_uri;id=%q;dwk=%q;kid=%q", outsideURL, dwk, kid)
	}
	for code, signers := range map[fault.Code][]outsider{
		fault.UnsupportedScheme: {o.keyed(key, "cached")},
		fault.UnsupportedAlgorithm: {
			o.keyed(key, `hwk;kty="oct"`), o.token(issuer, key, foreignJSON{"cnf": foreignJSON{"jwk": bareRSA}}),
		},
		fault.InvalidKey: {
			o.keyed(key, "jwt"), o.keyed(key, `%s;kid="a"`, o.hwk(key).value[4:]), found("../admin", "k1"), found("absent", "k1"),
			o.certified(key, o.ca.Issue("no roots are set", key.private.Public())),
		},
		fault.UnknownKey:     {found("aauth-agent.json", "k2")},
		fault.IssuerMissing:  {found("none", "k1")},
		fault.IssuerMismatch: {found("other", "k1")},
		fault.InvalidJWT: {
			o.keyed(key, `jwt;jwt="a.b.c"`), o.token(newForeignKey(""), key, nil), o.token(issuer, key, foreignJSON{"dwk": nil}),
			o.keyed(key, "jwt;jwt=%q", key.jwt(foreignJSON{"typ": "aa-auth+jwt"}, foreignJSON{"iss": outsideURL, "sub": "a", "iat": now, "cnf": foreignJSON{"jwk": key.jwk()}})),
			o.token(issuer, key, foreignJSON{"sub": "a\r\nParley-Peer: alice"}), o.token(issuer, key, foreignJSON{"iat": nil}),
		},
		fault.ExpiredJWT: {
			o.token(issuer, key, foreignJSON{"exp": now - 1}), o.token(issuer, key, foreignJSON{"iat": now - 25*3600}),
			o.token(key, key, foreignJSON{"iat": now - 310}), o.token(issuer, key, foreignJSON{"iat": now - 310, "exp": nil}),
		},
		fault.ClockSkew:        {o.token(issuer, key, foreignJSON{"iat": now + 120}), o.token(issuer, key, foreignJSON{"nbf": now + 120})},
		fault.SignatureInvalid: {found("aauth-agent.json", "k1"), o.keyed(newForeignKey(""), "%s", o.token(issuer, key, nil).value[4:])},
	} {
		for i, s := range signers {
			s.get("/proved").challenged(code, string(code), code, i)
			s.get("/peers").challenged(code, string(code), code, i)
		}
	}
	assert.Zero(t, o.agent.calls.Load())
	o.token(issuer, key, foreignJSON{"iat": now + 10, "nbf": now + 10}).told()
	o.token(issuer, key, foreignJSON{"iat": now - 3000}).told()

	challenge := o.keyed(key, "cached").get("/peers").Header
	assert.Equal(t, "jkt-jwt, hwk, jwt, jwks_uri, x509", challenge.Get("Accept-Signature-Scheme"))
	assert.Contains(t, challenge.Get("Accept-Signature-Alg"), "Ed25519, ES256")
	assert.Contains(t, challenge.Get("Accept-Signature"), `("@method" "@authority" "@path"`)
	assert.Equal(t, "requirement=agent-token", challenge.Get("AAuth-Requirement"))
}

func TestARouteDemandsCoverage(t *testing.T) {
	o := newOutside(t, `signatures: {strict: true}
routes: [{path: /, access: open}, {path: /q, access: open, covers: ["@query"]}, {path: /raw, access: open, unsafe_unsigned_body: true}]`)
	s := o.hwk(newForeignKey(""))
	only := func(components ...string) func(*request, *httpsig.Params) {
		return func(_ *request, p *httpsig.Params) { p.Components = append(components, "signature-key") }
	}
	r := s.send(s.signed(http.MethodPost, "/", "5", only("@method", "@target-uri")))
	r.challenged(fault.InvalidInput, "invalid_input")
	assert.Contains(t, r.Header.Get("Signature-Error"), `required_input=("@method" "@authority" "@path" "content-digest" "signature-key")`)
	assert.Equal(t, "5", s.send(s.signed(http.MethodPost, "/raw", "5", only("@method", "@target-uri"))).echo().Body)
	s.send(s.signed(http.MethodGet, "/", "", only())).refused(fault.InvalidInput)

	s.get("/?a=1").echo()
	s.get("/q").echo()
	s.get("/q?a=1").refused(fault.InvalidInput)
	req := s.signed(http.MethodGet, "/q?a=1", "", only("@method", "@target-uri"))
	s.send(&request{req.method, "/q?a=2", "", req.header}).refused(fault.SignatureInvalid)
	s.send(req).echo()
}

func TestWebBotAuthForms(t *testing.T) {
	o, key := newOutside(t, outsideRoutes), newForeignKey("")
	picking := func(_ *request, p *httpsig.Params) { p.Components = []string{"@authority", `signature-agent;key="b"`} }
	s := o.bot(key, `a="https://cdn.agents.test", b="`+outsideURL+`"`)
	req := s.signed(http.MethodGet, "/proved", "", picking, createdIn(-5*time.Minute))
	req.header["Signature-Input"] = slices.Insert(req.header["Signature-Input"], 0, `cdn=("@method");keyid="cdn";created=1`)
	req.header["Signature"] = slices.Insert(req.header["Signature"], 0, "cdn=:AAAA:")
	assert.Equal(t, outsideURL, s.send(req).echo().Header.Get("Parley-Caller"))
	s.send(s.signed(http.MethodGet, "/proved", "", picking, createdIn(-11*time.Minute))).refused(fault.SignatureExpired)
	o.advance(4 * time.Minute)
	o.bob.stop()
	o.bob.start()
	s.wire.CloseIdleConnections()
	s.send(req).refused(fault.ReplayDetected)

	o.files.Store("/card", `{"client_id":"`+outsideURL+`/card","jwks_uri":"`+outsideURL+`/jwks.json"}`)
	assert.Equal(t, outsideURL+"/card", o.bot(key, `sig="`+outsideURL+`/card";type=cimd`).told().Get("Parley-Caller"))
	assert.Equal(t, outsideURL+"/jwks.json", o.bot(key, `sig="`+outsideURL+`/jwks.json?v=2";type=jwks_uri`).told().Get("Parley-Caller"))

	other := o.bot(newForeignKey(""), `sig="`+outsideURL+`/keys?of=mallory";type=jwks_uri`)
	set, _ := o.files.Load("/jwks.json")
	o.files.Store("/keys?of=mallory", set)
	other.get("/proved").refused(fault.InvalidKey, "a query cannot lend its keys to the URL without it")
}

func TestX509Chains(t *testing.T) {
	o, key := newOutside(t, outsideRoutes+outsideRoots), newForeignKey("")
	public, sub := key.private.Public(), o.ca.Sub()
	leaf := sub.Issue("bot", public, func(c *x509.Certificate) {
		c.URIs, c.ExtKeyUsage = []*url.URL{must(url.Parse("spiffe://agents.test/bot"))}, []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	})
	for name, chain := range map[string][]*x509.Certificate{
		"no intermediate": {leaf},
		"another root":    {attesttest.NewCA().Issue("bot", public)},
		"expired":         {o.ca.Issue("bot", public, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) })},
		"a CA":            {o.ca.Issue("bot", public, func(c *x509.Certificate) { c.IsCA = true })},
		"for encryption":  {o.ca.Issue("bot", public, func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyEncipherment })},
		"too long":        {leaf, sub.Cert, sub.Cert, sub.Cert, sub.Cert, sub.Cert},
	} {
		o.certified(key, chain...).get("/proved").challenged(fault.InvalidKey, "invalid_key", name)
	}
	s := o.certified(key, leaf, sub.Cert)
	assert.Equal(t, "spiffe://agents.test/bot", s.told().Get("Parley-Subject"))
	fetches := o.fetches(outsideHost)
	assert.Empty(t, s.told().Get("Parley-Issuer"))
	assert.Equal(t, fetches, o.fetches(outsideHost))

	place, _, _ := strings.Cut(s.value[4:], "x5t")
	o.keyed(key, "%sx5t=:%s=:", place, strings.Repeat("A", 43)).get("/proved").refused(fault.UnknownKey)
	o.bob.write("other.pem", attesttest.NewCA().PEM())
	o.reconfigure(outsideRoutes + "signatures: {x509_roots: [other.pem]}")
	s.get("/proved").refused(fault.InvalidKey, "its root was taken out")
}

func TestX509Revocation(t *testing.T) {
	o, key := newOutside(t, outsideRoutes+outsideRoots), newForeignKey("")
	leaf := o.ca.Issue("bot", key.private.Public(), func(c *x509.Certificate) { c.CRLDistributionPoints = []string{outsideURL + "/crl"} })
	s := o.certified(key, leaf)
	s.get("/proved").refused(fault.InvalidKey)
	assert.Contains(t, o.lastAttribution().Reason, "revocation_unavailable")

	o.files.Store("/crl", string(o.ca.CRL(attesttest.List())))
	o.advance(time.Minute)
	s.told()
	o.files.Store("/crl", string(o.ca.CRL(attesttest.List(leaf))))
	o.advance(10 * time.Minute)
	s.get("/proved").refused(fault.InvalidKey)
	assert.Contains(t, o.lastAttribution().Reason, "is revoked")
}

func TestPublishedKeysRotate(t *testing.T) {
	o := newOutside(t, outsideRoutes)
	first := o.discovered(newForeignKey(""))
	first.told()
	first.told()
	assert.Equal(t, 2, o.fetches(outsideHost), "the metadata and the key set")

	o.discovered(newForeignKey("")).told() // under the same kid
	for range 5 {
		first.get("/proved").refused(fault.SignatureInvalid)
	}
	assert.Equal(t, 4, o.fetches(outsideHost), "one more look in a minute")

	o.advance(time.Minute)
	holder := o.vouched(newForeignKey(""))
	holder.told()
	o.publish("k2", newForeignKey(""))
	o.advance(10 * time.Minute)
	holder.get("/proved").refused(fault.UnknownKey, "a remembered token ends with its issuer's key")
}

func TestStrangersFetchWithinALimit(t *testing.T) {
	o, key := newOutside(t, outsideRoutes), newForeignKey("")
	o.bob.put(localapi.Peer{Name: "site", KeyURL: outsideURL, Allow: []string{"call"}})
	peer, began, limited := o.discovered(key), time.Now(), 0
	for i := range 100 {
		// A peer's URL under a made-up dwk is a stranger's fetch.
		peer := peer
		peer.value = fmt.Sprintf(`sig=jwks_uri;id=%q;dwk="x%d";kid="k1"`, outsideURL, i)
		if peer.get("/proved").Status == http.StatusTooManyRequests {
			limited++
		}
	}
	assert.LessOrEqual(t, o.fetches(outsideHost), 41+int(2*time.Since(began).Seconds()))
	assert.Equal(t, 100, limited+o.fetches(outsideHost))
	assert.Equal(t, "site", peer.get("/peers").echo().Header.Get("Parley-Peer"))
}

func TestStrangersFetchNothingPrivate(t *testing.T) {
	o, key := newOutside(t, outsideRoutes+outsideRoots), newForeignKey("")
	// The address is made up, and the web's dialer leads from it to the test's own server.
	o.site(outsideHost, func(s *webSite) { s.address = netip.MustParseAddr("10.1.2.3") })
	for _, name := range []string{"jwt", "jwks_uri", "x509", "bot-string"} {
		outsiderSchemes[name](o, key).get("/proved").refused(fault.InvalidKey, name)
		assert.Contains(t, o.lastAttribution().Reason, "private address")
	}
	o.bob.put(localapi.Peer{Name: "site", KeyURL: outsideURL, Allow: []string{"call"}})
	o.keyed(key, `jwks_uri;id=%q;dwk="admin";kid="k1"`, outsideURL).get("/proved").refused(fault.InvalidKey)
	require.Zero(t, o.fetches(outsideHost))
	o.discovered(key).get("/peers").echo()
}

func TestKeySetOnAnotherHost(t *testing.T) {
	o := newOutside(t, outsideRoutes)
	s := o.discovered(newForeignKey(""))
	o.serve("cdn.agents.test", o)
	o.files.Store("/.well-known/aauth-agent.json", `{"issuer":"`+outsideURL+`","jwks_uri":"https://cdn.agents.test/jwks.json"}`)
	s.get("/proved").refused(fault.InvalidKey)
	o.advance(6 * time.Second)
	s.get("/proved").refused(fault.InvalidKey)
	assert.Equal(t, []string{outsideHost}, o.lookedUp(), "and a failure is remembered")

	o.reconfigure(outsideRoutes + "signatures: {key_hosts: [cdn.agents.test]}")
	o.advance(10 * time.Second)
	s.told()
}
