package delegation

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/base/fault"
)

func TestForgedHops(t *testing.T) {
	for _, tt := range []struct {
		block  string
		code   fault.Code
		reason string
	}{
		{`HOP; check if tool($t), ["tool:search", "tool:mail"].contains($t)`, fault.AIPScopeInsufficient, `widens the scope to "tool:mail"`},
		{`HOP; check if tool($x), {"tool:mail"}.contains($x)`, fault.AIPScopeInsufficient, "widens the scope"},
		{`HOP; check if tool($t), $t.starts_with("tool:search")`, fault.AIPScopeInsufficient, "widens the scope"},
		{`HOP; check if tool($t), $t.starts_with("tool:rea")`, fault.AIPScopeInsufficient, "widens the scope"},
		{`HOP; check if tool($t)`, fault.AIPScopeInsufficient, "widens the scope"},
		{`HOP; right("tool:mail")`, fault.AIPScopeInsufficient, "widens the scope"},
		{`HOP; domain("news"); domain("mail")`, fault.AIPScopeInsufficient, "widens the domains"},
		{`HOP; domain("*")`, fault.AIPScopeInsufficient, "widens the domains"},
		{`HOP; budget_ceiling(501)`, fault.AIPBudgetExceeded, "raises"},
		{`HOP; budget(501)`, fault.AIPBudgetExceeded, "raises"},
		{`HOP; budget_ceiling(-1)`, fault.AIPBudgetExceeded, "negative"},
		{`HOP; check if time($t), $t <= 2026-03-22T12:10:01Z`, fault.AIPTokenExpired, "outlasts"},
		{`HOP; expires(2026-03-22T12:10:01Z); check if time($t), $t <= 2026-03-22T12:01:00Z`, fault.AIPTokenExpired, "outlasts"},
		{`HOP; principal("eve")`, fault.AIPTokenMalformed, "principal"},
		{`HOP; max_depth(9)`, fault.AIPTokenMalformed, "may not state max_depth"},
		{`HOP; tool("tool:search")`, fault.AIPTokenMalformed, "may not state tool"},
		{`HOP; time(2026-03-22T12:00:00Z)`, fault.AIPTokenMalformed, "may not state time"},
		{`HOP; depth(0) <- true`, fault.AIPTokenMalformed, "may not derive depth"},
		{`HOP; identity(BOB)`, fault.AIPTokenMalformed, "may not state identity"},
		{`HOP; delegate(EVE)`, fault.AIPTokenMalformed, "repeated"},
		{`HOP; budget(1); budget_ceiling(1)`, fault.AIPTokenMalformed, "twice"},
		{`HOP; budget_ceiling("1")`, fault.AIPTokenMalformed, "right type"},
		{`HOP; check if tool($t), [].contains($t)`, fault.AIPTokenMalformed, "scope is empty"},
		{`HOP; check if tool($t), ["tool:read*"].contains($t)`, fault.AIPTokenMalformed, "holds a *"},
		{`delegator(BOB); delegate(DAVE)`, fault.AIPTokenMalformed, "context"},
		{`delegator(BOB); delegate("aip:web:example.com/dave"); context("x"); ephemeral(true)`, fault.AIPTokenMalformed, "aip:key"},
		{`delegator(BOB); delegate("dave"); context("x")`, fault.AIPTokenMalformed, "AIP identifier"},
		{`delegate(DAVE); context("x")`, fault.AIPTokenMalformed, "who signed"},
		{`identity(BOB); right("*"); expires(2026-03-22T12:01:00Z)`, fault.AIPTokenMalformed, "out of order"},
		{`verifier(ALICE); verified(true)`, fault.AIPTokenMalformed, "out of order"},
		{`executor(BOB); DONE; check if true`, fault.AIPTokenMalformed, "rules or checks"},
		{`executor(BOB); DONE; context("a hop to some verifiers")`, fault.AIPTokenMalformed, "may not state context"},
	} {
		t.Run(tt.block, func(t *testing.T) {
			refused(t, errOf(verify(forge(toBob().Text, bob, tt.block), VerifyOptions{})), tt.code, tt.reason)
		})
	}
}

func TestEveryLinkIsChecked(t *testing.T) {
	narrow := chainOf(toBob().Delegate(bob, Grant{To: bob.ID, Context: "x", Budget: new(USD(1))}, epoch))
	silent := forge(narrow.Text, bob, `delegator(BOB); delegate(BOB); context("x")`)
	refused(t, errOf(verify(forge(silent, bob, "HOP; budget_ceiling(2)"), VerifyOptions{})), fault.AIPBudgetExceeded, "raises")

	wide := forge(toBob().Text, bob, `delegator(BOB); delegate(BOB); context("x"); budget_ceiling(501)`)
	refused(t, errOf(verify(forge(wide, bob, "HOP; budget_ceiling(1)"), VerifyOptions{})), fault.AIPBudgetExceeded, "raises")

	completed := must(toBob().Complete(bob, done))
	refused(t, errOf(verify(forge(completed, bob, "HOP"), VerifyOptions{})), fault.AIPTokenMalformed, "out of order")
}

func TestWrongSigners(t *testing.T) {
	parent := toBob()
	for name, tt := range map[string]struct{ text, reason string }{
		"a root in another's name":       {forgeRoot(eve, `identity(ALICE); right("*"); expires(2027-01-01T00:00:00Z)`), "block 0"},
		"a hop in the holder's name":     {forge(parent.Text, eve, "HOP"), "block 1 is not signed"},
		"a hop in the thief's name":      {forge(parent.Text, eve, `delegator(EVE); delegate(EVE); context("x")`), "must come from"},
		"a hop by an earlier holder":     {forge(pass(parent, bob, dave).Text, bob, "HOP"), "must come from"},
		"a hop moved to another parent":  {move(pass(parent, bob, dave), toBob()), "in this place"},
		"a completion in another's name": {forge(parent.Text, eve, "executor(BOB); DONE"), "block 1 is not signed"},
	} {
		t.Run(name, func(t *testing.T) {
			refused(t, errOf(verify(tt.text, VerifyOptions{UnsafeUnsignedHops: true})), fault.AIPSignatureInvalid, tt.reason)
		})
	}
}

func TestUnsignedHops(t *testing.T) {
	unsafe := VerifyOptions{UnsafeUnsignedHops: true}
	text := unsigned(toBob(), "delegator", bob.ID.String(), "delegate", eve.ID.String(), "context", "x")
	refused(t, errOf(verify(text, VerifyOptions{})), fault.AIPSignatureInvalid, "unsigned")

	c := must(verify(text, unsafe))
	c = must(verify(must(c.Delegate(eve, Grant{To: dave.ID, Context: "x"}, epoch)), unsafe))
	assert.NoError(t, c.Authorize(call("tool:search")))
	assert.False(t, c.Proved())
	assert.Contains(t, strings.Join(c.Warnings(), ""), "hop 1 is unsigned")

	text = unsigned(toBob(), "executor", bob.ID.String(), "status", "failed", "result_hash", done.ResultHash, "verification_status", "x")
	refused(t, errOf(verify(text, unsafe)), fault.AIPSignatureInvalid, "unsigned")
}

func TestAuthorityAsTheSpecificationWritesIt(t *testing.T) {
	c := chainOf(forgeRoot(alice, `identity(ALICE); right("tool:search"); budget(50); expires(2026-03-22T13:00:00Z)`), nil)
	assert.NoError(t, c.Authorize(Request{Capability: "tool:search", Cost: 50, Time: epoch}))
	refused(t, c.Authorize(call("tool:mail")), fault.AIPScopeInsufficient, "scope")
	refused(t, c.Authorize(Request{Cost: 51, Time: epoch}), fault.AIPBudgetExceeded, "$0.50")
	refused(t, c.CheckTime(epoch.Add(time.Hour), time.Hour), fault.AIPTokenExpired, "expired")
	assert.Equal(t, 3, c.MaxDepth)

	c = chainOf(forgeRoot(alice, `identity(ALICE); right("*"); expires(2026-03-22T13:00:00Z); check if tool($tool), ["a"].contains($tool)`), nil)
	assert.Equal(t, []string{"a"}, c.Last().Scope, "the check decides")

	for _, block := range []string{`identity(ALICE); right("*")`, `identity(ALICE); expires(2026-03-22T13:00:00Z)`} {
		refused(t, errOf(Parse(forgeRoot(alice, block))), fault.AIPTokenMalformed, "a scope and an expiry")
	}
}

func TestContextStaysText(t *testing.T) {
	for context, reason := range map[string]string{
		`x"); right("*`: "quote", `a\b`: "backslash", "a\nb": "control", "\x1b[2J": "control", "a\u202eb": "control", "a\u0085b": "control",
		"<script>alert(1)</script>": "markup", "<!-- x": "markup", " \u00a0": "blank",
	} {
		refused(t, errOf(toBob().Delegate(bob, Grant{To: dave.ID, Context: context}, epoch)), fault.RequestInvalid, reason)
		err := errOf(Parse(forge(toBob().Text, bob, fmt.Sprintf("delegator(BOB); delegate(DAVE); context(%q)", context))))
		refused(t, err, fault.AIPTokenMalformed, reason)
		assert.NotRegexp(t, `[\pC]`, err.Error())
	}
	const plain = "Zoë's owls & bats: 1 < 2; check if true"
	assert.Equal(t, plain, chainOf(toBob().Delegate(bob, Grant{To: dave.ID, Context: plain}, epoch)).Last().Context)
}

func withPolicy(policy string) string {
	return must(Issue(alice, Grant{To: bob.ID, Scope: []string{"tool:*"}, Policy: policy}, epoch))
}

func TestStandardProfile(t *testing.T) {
	assert.Equal(t, Simple, toBob().Profile)
	c := chainOf(withPolicy(`safe("tool:a"); ok($t) <- tool($t), safe($t); check if ok($t); check if time($t), $t >= 2026-03-22T12:00:00Z`), nil)
	assert.Equal(t, Standard, c.Profile)
	assert.Len(t, c.Last().Policy, 4)
	for _, c := range []*Chain{c, chainOf(forge(c.Text, bob, `HOP; safe("tool:b"); ok("tool:b")`), nil)} {
		assert.NoError(t, c.Authorize(call("tool:a")))
		assert.NoError(t, c.Authorize(call("")), "a session names no tool")
		refused(t, c.Authorize(call("tool:b")), fault.AIPScopeInsufficient, "check if ok($t)")
		refused(t, c.Authorize(Request{Time: epoch.Add(-time.Second)}), fault.AIPScopeInsufficient, "check if time")
	}
}

func TestTheSpecificationsStandardPolicy(t *testing.T) {
	const check = `check if tool($tool), delegator($d), trust_domain($d, $domain), ["research", "internal"].contains($domain)`
	for domain, allowed := range map[string]bool{"research": true, "sales": false} {
		root := chainOf(withPolicy(fmt.Sprintf("trust_domain(%s, %q)", quoted(bob), domain)), nil)
		c := chainOf(root.Delegate(bob, Grant{To: dave.ID, Context: "x", Policy: check}, epoch))
		assert.Equal(t, allowed, c.Authorize(call("tool:a")) == nil, domain)
	}
}

func facts(n int, format string) (text string) {
	for i := range n {
		text += fmt.Sprintf(format, i, i+1)
	}
	return text
}

func TestAdvancedProfileIsAnOptIn(t *testing.T) {
	const walk = `at("tool:0"); at($b) <- at($a), next($a, $b); check if tool($t), at($t)`
	text := withPolicy(facts(20, `next("tool:%d", "tool:%d");`) + walk)
	refused(t, errOf(verify(text, VerifyOptions{})), fault.AIPTokenMalformed, "advanced policy profile is not enabled")

	c := must(verify(text, VerifyOptions{Advanced: true}))
	assert.Equal(t, Advanced, c.Profile)
	assert.NoError(t, c.Authorize(call("tool:20")))
	refused(t, c.Authorize(call("tool:21")), fault.AIPScopeInsufficient, "does not pass")

	c = must(verify(withPolicy(facts(200, `next("tool:%d", "tool:%d");`)+walk), VerifyOptions{Advanced: true}))
	refused(t, c.Authorize(call("tool:1")), fault.AIPTokenMalformed, "reached its limit")
}

func TestAnExplosionIsALimitAndNotADenial(t *testing.T) {
	c := chainOf(forge(toBob().Text, bob, "HOP;"+facts(60, "n(%d, %d);")+"check if n($a, $b), n($c, $d), n($e, $f), n($g, $h), n($i, $j), false"), nil)
	refused(t, c.Authorize(call("tool:search")), fault.AIPTokenMalformed, "limit of 100000 steps")
}

func TestOnlyTheIssuerStatesAPrincipal(t *testing.T) {
	without := chainOf(Issue(alice, Grant{To: bob.ID, Scope: []string{"call"}}, epoch))
	refused(t, errOf(without.Delegate(bob, Grant{To: dave.ID, Context: "x", Principal: "ceo"}, epoch)), fault.RequestInvalid, "only the issuer")

	// Other implementations let a delegate add one, and such a token still works.
	added := chainOf(forge(without.Text, bob, `HOP; principal("ceo")`), nil)
	assert.Empty(t, added.Principal)
	assert.NoError(t, added.Authorize(call("call")))
	assert.Equal(t, []string{"a delegate names a principal, which is ignored because only the issuer can state one"}, added.Warnings())
	changed := forge(added.Text, dave, `delegator(DAVE); delegate(EVE); context("x"); principal("cfo")`)
	refused(t, errOf(verify(changed, VerifyOptions{})), fault.AIPTokenMalformed, "principal")

	repeated := chainOf(toBob().Delegate(bob, Grant{To: dave.ID, Context: "x", Principal: "ann"}, epoch))
	assert.Equal(t, "ann", repeated.Principal)
	assert.Empty(t, repeated.Warnings())
}
