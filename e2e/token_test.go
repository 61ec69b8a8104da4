package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

var (
	searchOnly = localapi.Grant{Scope: []string{"tool:search"}}
	workDone   = localapi.Completion{ResultHash: "sha256:" + strings.Repeat("ab", 32), CostUSD: "0.03"}
)

func TestTokenFromGrantToAuditRecord(t *testing.T) {
	for alg, name := range map[keys.Algorithm]string{keys.Ed25519: "Ed25519", keys.ES256: "ES256"} {
		t.Run(name, func(t *testing.T) {
			c, ctx := newTokenCast(t, alg, ""), t.Context()
			c.alice.put(c.bob.asPeer())
			bobs := c.alice.grants("bob", localapi.Grant{BudgetUSD: "5", RequireProvenance: true})
			daves := c.bob.passes(bobs, c.dave.AIP, searchOnly)

			seen := c.dave.uses(daves, "/search?q=owls").echo().Header
			assert.True(t, strings.HasSuffix(seen.Get("Parley-Caller"), ":"+c.dave.JKT), seen.Get("Parley-Caller"))
			for header, want := range map[string]string{
				"Parley-Aip": c.dave.AIP, "Parley-On-Behalf-Of": c.alice.AIP, "Parley-Delegation": "proved", "Parley-Token": daves,
				"Parley-Grants": "tool:search", "Parley-Tier": "software", "Parley-Key": c.dave.JKT + " " + name,
				"Parley-Peer": "", field.Identity: "", field.AIPToken: "", "Authorization": "",
			} {
				assert.Equal(t, want, seen.Get(header), header)
			}
			assert.Zero(t, c.carol.handshakes())
			logged := c.carol.decisions("call", "allow")[0]
			assert.Equal(t, c.alice.AIP, logged.OnBehalfOf)
			c.dave.uses(daves, "/browse").refusedByAIP(fault.AIPScopeInsufficient)
			c.bob.uses(bobs, "/browse").echo()

			_, err := c.bob.api.CompleteToken(ctx, daves, workDone)
			refusal(t, err, fault.AIPSignatureInvalid)
			record := must(c.dave.api.CompleteToken(ctx, daves, workDone))
			record = must(c.bob.api.CountersignToken(ctx, record.Token, localapi.Review{Verified: true}))
			record = must(c.carol.api.AttestToken(ctx, record.Token, localapi.Review{Verified: true}))

			c.advance(48 * time.Hour)
			shown := must(c.alice.api.ShowToken(ctx, localapi.TokenAudit{Token: record.Token}))
			assert.Empty(t, shown.Token)
			assert.Empty(t, shown.Warnings)
			assert.True(t, shown.Proved)
			assert.Equal(t, logged.Hop, shown.Hops[1].ID)
			assert.Equal(t, "5.00", shown.Hops[1].BudgetUSD)
			assert.Equal(t, []string{c.alice.AIP, c.dave.AIP, c.bob.AIP, c.carol.AIP},
				[]string{shown.Issuer, shown.Completion.Executor, shown.Countersignature.Reviewer, shown.Attestations[0].Reviewer})
		})
	}
}

func TestTokenIsHandedOverByItsLastDelegator(t *testing.T) {
	c := newTokenCast(t, keys.ES256, "")
	carols := c.bob.passes(c.alice.grants(c.bob.AIP, localapi.Grant{}), "carol", searchOnly)
	seen := c.bob.uses(carols, "/search").echo().Header
	assert.Equal(t, c.bob.AIP, seen.Get("Parley-Aip"))
	assert.Equal(t, "proved", seen.Get("Parley-Delegation"))
	c.dave.uses(carols, "/search").refusedByAIP(fault.AIPSignatureInvalid)
	c.alice.uses(carols, "/search").refusedByAIP(fault.AIPSignatureInvalid)

	// What the agent received is its own to pass on.
	daves := c.carol.passes(seen.Get(field.Token), c.dave.AIP, localapi.Grant{})
	c.dave.uses(daves, "/search").echo()
	c.bob.uses(daves, "/search").refusedByAIP(fault.AIPSignatureInvalid)

	seen = c.alice.uses(c.alice.grants("carol", searchOnly), "/search").echo().Header
	assert.Equal(t, "alice", seen.Get("Parley-Peer"))
	assert.Equal(t, c.alice.AID, seen.Get("Parley-Caller"))
	assert.Equal(t, "tool:search", seen.Get("Parley-Grants"))
}

func TestTokenOfOurOwnIsHonoured(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	token := c.carol.grants(c.dave.AIP, localapi.Grant{Scope: []string{"admin"}})
	assert.Equal(t, c.carol.AIP, c.dave.uses(token, "/admin").echo().Header.Get("Parley-On-Behalf-Of"))
	c.dave.uses(token, "/search").refusedByAIP(fault.AIPScopeInsufficient)
	c.bob.uses(token, "/admin").refusedByAIP(fault.AIPSignatureInvalid)
	c.dave.uses(c.carol.grants("", searchOnly), "/search").refusedByAIP(fault.AIPSignatureInvalid, "kept by its issuer")
}

func TestTokenStaysUnderItsIssuersCeiling(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	all := c.alice.grants(c.bob.AIP, localapi.Grant{Scope: []string{"*"}})
	assert.Equal(t, "tool:*", c.bob.uses(all, "/search").echo().Header.Get("Parley-Grants"))
	c.bob.uses(all, "/admin").refusedByAIP(fault.AIPScopeInsufficient)

	c.carol.pin(c.bob, "admin")
	c.bob.get("http://carol/admin").echo()
	c.bob.uses(all, "/admin").refusedByAIP(fault.AIPScopeInsufficient, "the caller's own grants do not add to a token")

	c.trustAlice(func(p *localapi.Peer) { p.Allow = []string{"tool:browse"} })
	c.bob.uses(all, "/search").refusedByAIP(fault.AIPScopeInsufficient)
	c.bob.uses(all, "/browse").echo()

	c.trustAlice(func(p *localapi.Peer) { p.MayDelegate = false })
	c.bob.uses(all, "/browse").refusedByAIP(fault.AIPIdentityUnresolvable)
	own := c.alice.grants("carol", localapi.Grant{Scope: []string{"*"}})
	c.alice.uses(own, "/browse").echo()
	c.alice.uses(own, "/admin").refusedByAIP(fault.AIPScopeInsufficient)

	require.NoError(t, c.carol.api.RemovePeer(t.Context(), "alice"))
	c.alice.uses(own, "/browse").refusedByAIP(fault.AIPIdentityUnresolvable)
}

func TestTokenLimits(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	bobs := c.alice.grants(c.bob.AIP, localapi.Grant{BudgetUSD: "0.25", Domains: []string{"research", "127.0.0.1"}, TTLS: 600, MaxDepth: new(1)})
	narrowed := func(grant localapi.Grant) string { return c.bob.passes(bobs, c.dave.AIP, grant) }

	inherited := narrowed(localapi.Grant{TTLS: 3600})
	for _, path := range []string{"/costly", "/costly", "/research", "/search"} {
		c.dave.uses(inherited, path).echo()
	}
	c.dave.uses(narrowed(localapi.Grant{BudgetUSD: "0.24"}), "/costly").refusedByAIP(fault.AIPBudgetExceeded)
	c.dave.uses(narrowed(localapi.Grant{BudgetUSD: "0"}), "/costly").refusedByAIP(fault.AIPBudgetExceeded)
	c.dave.uses(narrowed(localapi.Grant{BudgetUSD: "0"}), "/search").echo()
	c.dave.uses(narrowed(localapi.Grant{Domains: []string{"research"}}), "/search").refusedByAIP(fault.AIPScopeInsufficient)
	c.dave.uses(narrowed(localapi.Grant{Domains: []string{"127.0.0.1"}}), "/research").refusedByAIP(fault.AIPScopeInsufficient)

	_, err := c.dave.tryPassing(inherited, c.bob.AIP, localapi.Grant{})
	refusal(t, err, fault.AIPDepthExceeded)
	_, err = c.bob.tryPassing(bobs, c.dave.AIP, localapi.Grant{BudgetUSD: "0.26"})
	refusal(t, err, fault.AIPBudgetExceeded)
	_, err = c.carol.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: inherited, CostUSD: "0.251"})
	refusal(t, err, fault.AIPBudgetExceeded)
	assert.Equal(t, c.dave.AIP, must(c.carol.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: inherited, CostUSD: "0.25"})).Holder)

	c.advance(10 * time.Minute)
	c.dave.uses(inherited, "/search").refusedByAIP(fault.AIPTokenExpired)
}

func TestTokenForASubAgent(t *testing.T) {
	c := newTokenCast(t, keys.ES256, "")
	bobs, ephemeral := c.alice.grants(c.bob.AIP, localapi.Grant{}), localapi.Grant{Ephemeral: true, Scope: searchOnly.Scope}

	kept := must(c.bob.tryPassing(bobs, "", ephemeral))
	assert.NotEqual(t, c.bob.AIP, kept.Holder)
	assert.True(t, kept.Hops[1].Ephemeral)
	c.bob.stop()
	c.bob.start()
	seen := c.bob.uses(kept.Token, "/search").echo().Header
	assert.Equal(t, kept.Holder, seen.Get("Parley-Aip"))
	assert.NotContains(t, seen.Get("Parley-Caller"), c.bob.JKT)
	handedOver := c.bob.passes(kept.Token, "carol", localapi.Grant{})
	assert.Equal(t, kept.Holder, c.bob.uses(handedOver, "/search").echo().Header.Get("Parley-Aip"))
	c.dave.uses(kept.Token, "/search").refusedByAIP(fault.AIPSignatureInvalid)

	sub := c.carol.stranger()
	brought := c.bob.passes(bobs, sub.aipID(), ephemeral)
	assert.Equal(t, sub.aipID(), sub.uses(brought, "/search").echo().Header.Get("Parley-Aip"))
	c.bob.uses(brought, "/search").refusedByAIP(fault.AIPSignatureInvalid, "its parent lacks the key")

	c.advance(5 * time.Minute)
	c.bob.uses(kept.Token, "/search").refusedByAIP(fault.AIPTokenExpired)
	sub.uses(brought, "/search").refusedByAIP(fault.AIPTokenExpired)
	assert.Equal(t, kept.Holder, must(c.bob.api.CompleteToken(t.Context(), kept.Token, workDone)).Completion.Executor)

	require.NoError(t, c.bob.configure("allow_ephemeral_grants: false").daemon.Reload())
	_, err := c.bob.tryPassing(bobs, "", ephemeral)
	refusal(t, err, fault.AIPScopeInsufficient)
	ephemeral.To = sub.aipID()
	_, err = c.bob.api.IssueToken(t.Context(), ephemeral)
	refusal(t, err, fault.AIPScopeInsufficient)
}

func TestTokenIsRequired(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	_, daves := c.chain()
	stranger := c.carol.stranger()
	c.alice.get("http://carol/search").echo()
	c.alice.get("http://carol/audited").refusedByAIP(fault.AIPTokenMissing)
	c.dave.uses(daves, "/audited").echo()
	stranger.get("/public").echo()
	assert.NotContains(t, string(stranger.document("/.well-known/aip.json")), "require_aip")

	require.NoError(t, c.carol.configure("%srequire_aip: true", toolRoutes).daemon.Reload())
	c.alice.get("http://carol/search").refusedByAIP(fault.AIPTokenMissing)
	stranger.get("/public").refusedByAIP(fault.AIPTokenMissing)
	c.dave.uses(daves, "/public").echo()
	assert.Contains(t, string(stranger.document("/.well-known/aip.json")), `"require_aip":true`)
}

func TestTokenPolicyProfiles(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "minimum_policy_profile: standard")
	simple, compact := c.alice.grants(c.bob.AIP, localapi.Grant{}), c.alice.grants(c.bob.AIP, localapi.Grant{Compact: true})
	standard := c.alice.grants(c.bob.AIP, localapi.Grant{
		Scope: []string{"tool:browse", "tool:search"}, Policy: `safe("tool:search"); check if tool($t), safe($t)`,
	})
	advanced := c.alice.grants(c.bob.AIP, localapi.Grant{
		Policy: `at("a"); next("a", "b"); next("b", "tool:search"); at($y) <- at($x), next($x, $y); check if tool($t), at($t)`,
	})
	c.bob.uses(simple, "/search").refusedByAIP(fault.AIPScopeInsufficient)
	c.bob.uses(compact, "/search").echo() // AIP gives profiles to chained tokens only
	assert.Equal(t, "tool:search", c.bob.uses(standard, "/search").echo().Header.Get("Parley-Grants"))
	c.bob.uses(standard, "/browse").refusedByAIP(fault.AIPScopeInsufficient)
	c.bob.uses(advanced, "/search").refusedByAIP(fault.AIPTokenMalformed)
	assert.Contains(t, string(c.carol.stranger().document("/.well-known/aip.json")), `"minimum_policy_profile":"standard"`)

	require.NoError(t, c.carol.configure("%sadvanced_policy: true", toolRoutes).daemon.Reload())
	c.bob.uses(advanced, "/search").echo()
	c.bob.uses(advanced, "/browse").refusedByAIP(fault.AIPScopeInsufficient)
	require.NoError(t, c.carol.configure("%s", toolRoutes).daemon.Reload())
	c.bob.uses(advanced, "/search").refusedByAIP(fault.AIPTokenMalformed, "though it was verified before")
}

func TestTokenPolicyThatReadsTheTimeIsJudgedAnew(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	for _, policy := range []string{`check if time($t), $t < SOON`, `early($t) <- time($t), $t < SOON; check if early($t)`} {
		soon := c.now().Add(time.Minute).UTC().Format(time.RFC3339)
		token := c.alice.grants(c.bob.AIP, localapi.Grant{Policy: strings.Replace(policy, "SOON", soon, 1)})
		c.bob.uses(token, "/search").echo()
		c.advance(time.Minute)
		c.bob.uses(token, "/search").refusedByAIP(fault.AIPScopeInsufficient, policy)
	}
}

func TestTokenOfABearerIsNeverProved(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	_, daves := c.chain()
	anyone := c.carol.stranger()
	anyone.bears(daves, "/search").refusedByAIP(fault.AIPSignatureInvalid)

	c.trustAlice(func(p *localapi.Peer) { p.Bearer = true })
	for tier, r := range map[string]reply{"anonymous": anyone.bears(daves, "/search"), "software": anyone.uses(daves, "/search")} {
		seen := r.echo().Header
		assert.Equal(t, tier, seen.Get("Parley-Tier"))
		assert.Equal(t, "asserted", seen.Get("Parley-Delegation"))
		assert.Equal(t, c.alice.AIP, seen.Get("Parley-On-Behalf-Of"))
		assert.Empty(t, seen.Get("Parley-Aip"))
		assert.NotContains(t, seen.Get("Parley-Caller"), c.dave.JKT)
	}
	assert.Equal(t, "proved", c.dave.uses(daves, "/search").echo().Header.Get("Parley-Delegation"))
	anyone.bears(c.carol.grants(c.dave.AIP, searchOnly), "/search").refusedByAIP(fault.AIPSignatureInvalid, "another issuer")
}

func TestTokenWithAnUnsignedHopIsNeverProved(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	issuer := c.carol.stranger()
	planner := localapi.Peer{Name: "planner", AIP: issuer.aipID(), Allow: []string{"tool:*"}, MayDelegate: true}
	token := issuer.issueWithUnsignedHop(c.bob.AIP, c.dave.AIP)
	c.carol.put(planner)
	c.dave.uses(token, "/search").refusedByAIP(fault.AIPSignatureInvalid)

	planner.UnsignedHops = true
	c.carol.put(planner)
	assert.Equal(t, "asserted", c.dave.uses(token, "/search").echo().Header.Get("Parley-Delegation"))
	c.bob.uses(token, "/search").refusedByAIP(fault.AIPSignatureInvalid, "unsigned_hops is not bearer")
	further := c.dave.passes(token, c.bob.AIP, localapi.Grant{})
	assert.Equal(t, "asserted", c.bob.uses(further, "/search").echo().Header.Get("Parley-Delegation"))
	assert.False(t, must(c.carol.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: further})).Proved)
	assert.False(t, must(c.alice.api.ShowToken(t.Context(), localapi.TokenAudit{Token: further})).Proved)

	planner.UnsignedHops, planner.Bearer = false, true
	c.carol.put(planner)
	c.dave.uses(token, "/search").refusedByAIP(fault.AIPSignatureInvalid, "though it was verified before")
}

func TestTokenIsCompactUntilUpgraded(t *testing.T) {
	c, ctx := newTokenCast(t, keys.Ed25519, ""), t.Context()
	compact := c.alice.grants(c.bob.AIP, localapi.Grant{Compact: true, BudgetUSD: "0.10", MaxDepth: new(1)})
	assert.Equal(t, 2, strings.Count(compact, "."))
	assert.Equal(t, "proved", c.bob.uses(compact, "/search").echo().Header.Get("Parley-Delegation"))
	c.bob.uses(compact, "/costly").refusedByAIP(fault.AIPBudgetExceeded)
	c.dave.uses(compact, "/search").refusedByAIP(fault.AIPSignatureInvalid)
	_, err := c.bob.tryPassing(compact, c.dave.AIP, localapi.Grant{})
	refusal(t, err, fault.AIPDepthExceeded)
	_, err = c.bob.api.UpgradeToken(ctx, compact)
	require.Error(t, err, "only its issuer can")

	chained := must(c.alice.api.UpgradeToken(ctx, compact))
	assert.Equal(t, "chained", chained.Format)
	assert.Equal(t, must(c.alice.api.ShowToken(ctx, localapi.TokenAudit{Token: compact})).Hops[0].ExpiresAt, chained.Hops[0].ExpiresAt)
	daves := c.bob.passes(chained.Token, c.dave.AIP, localapi.Grant{})
	c.dave.uses(daves, "/search").echo()
	c.dave.uses(daves, "/costly").refusedByAIP(fault.AIPBudgetExceeded)

	must(c.alice.api.RevokeToken(ctx, compact))
	c.bob.uses(compact, "/search").refusedByAIP(fault.AIPKeyRevoked)
	_, err = c.alice.api.UpgradeToken(ctx, compact)
	refusal(t, err, fault.AIPKeyRevoked)
}

func TestTokenInEachField(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	holder := c.carol.stranger()
	for name, prefix := range map[string]string{field.AIPToken: "", "Authorization": "aip "} {
		value := prefix + strings.TrimRight(c.alice.grants(holder.aipID(), searchOnly), "=")
		seen := holder.send(holder.signed(http.MethodGet, "/search", "", coveredField(name, value))).echo().Header
		assert.Empty(t, seen.Get(name))
		uncovered := holder.signed(http.MethodGet, "/search", "")
		uncovered.header.Set(name, value)
		holder.send(uncovered).refusedByAIP(fault.AIPSignatureInvalid, name)
	}
	token, other := c.alice.grants(holder.aipID(), searchOnly), c.alice.grants(holder.aipID(), searchOnly)
	holder.uses(token, "/search", coveredField("Authorization", "AIP "+token)).echo()
	holder.uses(token, "/search", coveredField("Authorization", "AIP "+other)).refusedByAIP(fault.AIPTokenMalformed)
	holder.uses("", "/public").refusedByAIP(fault.AIPTokenMissing)

	_, daves := c.chain()
	for name, prefix := range map[string]string{field.Token: "", field.AIPToken: "", "Authorization": "AIP "} {
		req := newRequest(t, http.MethodPost, "http://carol/search", "owls")
		req.Header.Set(name, prefix+daves)
		req.Header.Add("Authorization", "Bearer the agent's own")
		req.Header.Set("Parley-On-Behalf-Of", c.carol.AIP)
		seen := send(t, c.dave.api, req).echo()
		assert.Equal(t, []string{c.alice.AIP}, seen.Header["Parley-On-Behalf-Of"], name)
		assert.Equal(t, []string{"Bearer the agent's own"}, seen.Header["Authorization"], name)
		assert.Equal(t, "owls", seen.Body)
	}
	url := must(c.alice.api.PublishToken(t.Context(), daves)).URL
	assert.Equal(t, daves, c.dave.uses(url, "/search").echo().Header.Get(field.Token))
}

func TestTokenIsNeverLogged(t *testing.T) {
	c := newTokenCast(t, keys.ES256, "")
	bobs, daves := c.chain()
	compact := c.alice.grants(c.dave.AIP, localapi.Grant{Compact: true})
	url := must(c.alice.api.PublishToken(t.Context(), daves)).URL
	secrets := []string{bobs, daves, compact, daves[1:], "x" + compact, url}
	for _, token := range secrets {
		c.dave.uses(token, "/search")
		c.dave.uses(token, "/admin")
		c.bob.uses(token, "/search")
	}
	c.alice.revokes(daves)
	c.dave.uses(daves, "/search").refusedByAIP(fault.AIPKeyRevoked)
	c.alice.stop()
	c.dave.uses(url, "/search").refusedByAIP(fault.AIPTokenMalformed)

	for _, n := range []*node{c.alice, c.bob, c.carol, c.dave} {
		n.stop()
		log := string(readFile(t, n.opts.Home.LogFile()))
		require.Contains(t, log, `"direction"`, n.Name)
		for _, secret := range secrets {
			assert.NotContains(t, log, secret[len(secret)-24:], n.Name)
			assert.NotContains(t, log, secret[24:64], n.Name)
		}
	}
}
