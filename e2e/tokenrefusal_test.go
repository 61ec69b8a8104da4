package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

func TestTokenWithABadHop(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	holder, next := c.carol.stranger(), c.carol.stranger()
	limited := localapi.Grant{Scope: searchOnly.Scope, BudgetUSD: "1", Domains: []string{"research"}, TTLS: 600, MaxDepth: new(1)}
	root := c.alice.grants(holder.aipID(), limited)
	names := func(from, to *caller) string {
		return fmt.Sprintf("delegator(%q); delegate(%q);", from.aipID(), to.aipID())
	}
	hop := names(holder, next) + `context("a subtask");`
	sound := holder.appendBlock(root, hop)
	next.uses(sound, "/research").echo()

	explosion := "check if n($a), n($b), n($c), n($d), n($e), n($f), false;"
	for i := range 60 {
		explosion += fmt.Sprintf("n(%d);", i)
	}
	for name, bad := range map[string]struct {
		token string
		code  fault.Code
	}{
		"more tools":        {holder.appendBlock(root, hop+`right("tool:*")`), fault.AIPScopeInsufficient},
		"more domains":      {holder.appendBlock(root, hop+`domain("research"); domain("sales")`), fault.AIPScopeInsufficient},
		"more money":        {holder.appendBlock(root, hop+`budget_ceiling(101)`), fault.AIPBudgetExceeded},
		"more time":         {holder.appendBlock(root, hop+`check if time($t), $t <= 9000-01-01T00:00:00Z`), fault.AIPTokenExpired},
		"too deep":          {next.appendBlock(sound, names(next, next)+`context("again")`), fault.AIPDepthExceeded},
		"the wrong key":     {next.appendBlock(root, hop), fault.AIPSignatureInvalid},
		"not the holder":    {next.appendBlock(root, names(next, next)+`context("mine")`), fault.AIPSignatureInvalid},
		"a blank context":   {holder.appendBlock(root, names(holder, next)+`context(" ")`), fault.AIPTokenMalformed},
		"markup":            {holder.appendBlock(root, names(holder, next)+`context("<script>x</script>")`), fault.AIPTokenMalformed},
		"an explosion":      {holder.appendBlock(root, hop+explosion), fault.AIPTokenMalformed},
		"cut short":         {sound[:len(sound)/2], fault.AIPTokenMalformed},
		"too long":          {strings.Repeat("A", 40<<10), fault.AIPTokenMalformed},
		"a JWT chain":       {"a.b.c~d.e.f", fault.AIPTokenMalformed},
		"an unknown issuer": {c.bob.grants(next.aipID(), searchOnly), fault.AIPIdentityUnresolvable},
	} {
		next.uses(bad.token, "/research").refusedByAIP(bad.code, name)
	}
	assert.EqualValues(t, 1, c.agent.calls.Load())

	for _, context := range []string{"", `a"); right("admin`, "<b>x</b>", "a\nb"} {
		_, err := c.alice.api.DelegateToken(t.Context(), localapi.Grant{Token: c.alice.grants("", searchOnly), To: "carol", Context: context})
		refusal(t, err, fault.RequestInvalid)
	}
}

func TestTokenIsUselessToAThief(t *testing.T) {
	c := newTokenCast(t, keys.ES256, "")
	_, daves := c.chain()
	thief := c.carol.stranger()
	c.dave.uses(daves, "/search").echo()

	// Any service that dave calls sees both his token and his Parley-Identity.
	service := newAgent(t)
	require.NoError(t, c.dave.configure("services: [{url: %q}]", service.URL).daemon.Reload())
	overheard := send(t, tokenCarrier{c.dave.api, daves}, newRequest(t, http.MethodGet, service.URL+"/search", "")).echo().Header
	require.Equal(t, "AIP "+daves, overheard.Get("Authorization"))
	require.NotEmpty(t, overheard.Get(field.Identity))
	thief.send(&request{method: http.MethodGet, target: "/search", header: overheard}).refused(fault.SignatureInvalid)

	claim := func(issuer string) string {
		return must(jws.Sign(thief.root, jws.Header{Alg: "EdDSA", Typ: "parley-identity+jwt"}, map[string]any{
			"iss": issuer, "cnf": map[string]string{"jkt": thief.root.Public().Thumbprint()}, "exp": c.now().Add(time.Hour).Unix(),
		}))
	}
	thief.uses(c.alice.grants(thief.aipID(), searchOnly), "/search", coveredField(field.Identity, claim(thief.aipID()))).echo()
	for name, proof := range map[string]string{
		"copied": overheard.Get(field.Identity), "forged": claim(c.dave.AIP), "his own": claim(thief.aipID()), "the token": daves, "noise": "a.b.c",
	} {
		thief.uses(daves, "/search", coveredField(field.Identity, proof)).refusedByAIP(fault.AIPSignatureInvalid, name)
	}
	thief.uses(daves, "/search").refusedByAIP(fault.AIPSignatureInvalid)
	thief.bears(daves, "/public").refusedByAIP(fault.AIPSignatureInvalid)
	c.bob.uses(daves, "/search").refusedByAIP(fault.AIPSignatureInvalid, "its delegator")
	c.carol.guest("erin", "tool:*").uses(daves, "/search").refusedByAIP(fault.AIPSignatureInvalid, "a peer with a TCT")
	assert.EqualValues(t, 2, c.agent.calls.Load())
}

func TestTokenCallCannotBeReplayedOrAltered(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	holder := c.carol.stranger()
	narrow, wide := c.alice.grants(holder.aipID(), searchOnly), c.alice.grants(holder.aipID(), localapi.Grant{})
	req := holder.signed(http.MethodGet, "/search", "", coveredField(field.AIPToken, narrow))
	holder.send(req).echo()
	holder.send(req).refused(fault.ReplayDetected)
	req.header.Set(field.AIPToken, wide)
	holder.send(req).refused(fault.SignatureInvalid)

	pathOnly := func(_ *request, p *httpsig.Params) {
		p.Components = []string{"signature-key", "@method", "@authority", "@path"}
	}
	holder.uses(narrow, "/search", pathOnly).echo()
	holder.uses(narrow, "/search?q=owls", pathOnly).refusedByAIP(fault.AIPSignatureInvalid)
}

func TestTokenGrantsNothingOnceCompleted(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	_, daves := c.chain()
	record := must(c.dave.api.CompleteToken(t.Context(), daves, workDone)).Token
	c.dave.uses(record, "/search").refusedByAIP(fault.AIPTokenMalformed)

	must(c.carol.api.AttestToken(t.Context(), record, localapi.Review{Verified: true}))
	for _, path := range []string{"/search", "/public", "/no-such-route"} {
		c.dave.uses(record, path).refusedByAIP(fault.AIPTokenMalformed, "though carol has read it", path)
	}
	_, err := c.carol.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: record})
	refusal(t, err, fault.AIPTokenMalformed)
	_, err = c.dave.tryPassing(record, c.bob.AIP, localapi.Grant{})
	refusal(t, err, fault.AIPTokenMalformed)
}
