package delegation

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

func TestAuthorize(t *testing.T) {
	c := chainOf(toBob().Delegate(bob, Grant{
		To: dave.ID, Context: "owls", Scope: []string{"tool:read_file", "tool:read_d*"}, Domains: []string{"news"},
		Budget: new(USD(50)), Expires: epoch.Add(time.Minute),
	}, epoch))
	assert.Equal(t, alice.ID, c.Issuer())
	assert.Equal(t, dave.ID, c.Holder())
	assert.Equal(t, "ann", c.Principal)
	assert.True(t, c.Proved())
	assert.Empty(t, c.Warnings())

	assert.NoError(t, c.Authorize(Request{"tool:read_file", "news", 50, epoch.Add(time.Minute - 1)}))
	assert.NoError(t, c.Authorize(call("tool:read_dir")))
	assert.NoError(t, c.Authorize(call("")))
	for _, capability := range []string{"tool:search", "tool:read_files", "tool:read_*", "*", "TOOL:read_file", `tool:read_d"`, "tool:read_d\n"} {
		refused(t, c.Authorize(call(capability)), fault.AIPScopeInsufficient, "scope")
	}
	refused(t, c.Authorize(Request{Domain: "research", Time: epoch}), fault.AIPScopeInsufficient, "domains")
	refused(t, c.Authorize(Request{Cost: 51, Time: epoch}), fault.AIPBudgetExceeded, "$0.51")
	refused(t, c.Authorize(Request{Time: epoch.Add(time.Minute)}), fault.AIPTokenExpired, "12:01:00Z")
	refused(t, c.Authorize(Request{}), fault.RequestInvalid, "no time")
}

func TestAnOmittedLimitIsInherited(t *testing.T) {
	parent := toBob()
	for name, c := range map[string]*Chain{
		"by the delegator": pass(parent, bob, dave),
		"a later expiry":   chainOf(parent.Delegate(bob, Grant{To: dave.ID, Context: "x", Expires: epoch.Add(time.Hour)}, epoch)),
		"by the verifier":  chainOf(forge(parent.Text, bob, "HOP"), nil),
	} {
		want, got := parent.Last(), c.Last()
		assert.Equal(t, []any{want.Scope, want.Domains, want.Budget, want.Expires}, []any{got.Scope, got.Domains, got.Budget, got.Expires}, name)
	}
}

func TestWhatEachBlockSays(t *testing.T) {
	hop := chainOf(toBob().Delegate(bob, Grant{
		To: dave.ID, Context: "why", Scope: []string{"tool:search"}, Budget: new(USD(50)), MaxDepth: new(2), Ephemeral: true,
	}, epoch))
	c := chainOf(chainOf(chainOf(hop.Complete(dave, done)).Countersign(bob, true)).Attest(carol, true, "peer_verified"))
	want := []string{
		`identity(ALICE); delegate(BOB); principal("ann"); right("tool:read*"); right("tool:search"); domain("news"); domain("research");
		max_depth(3); budget_ceiling(500);
		check if tool($t), ["tool:search"].contains($t) or tool($t), $t.starts_with("tool:read"); check if time($t), $t <= 2026-03-22T12:10:00Z`,
		`HOP; budget_ceiling(50); ephemeral(true);
		check if tool($t), ["tool:search"].contains($t); check if time($t), $t <= 2026-03-22T12:05:00Z; check if depth($t), $t <= 2`,
		fmt.Sprintf(`executor(DAVE); DONE; aip_token_hash(%q)`, hop.Hash()),
		`verifier(BOB); verified(true)`,
		`attester(CAROL); verified(true); verification_status("peer_verified")`,
	}
	blocks := must(c.biscuit.Programs(checkText))
	require.Len(t, blocks, len(want))
	for i, block := range blocks {
		assert.Equal(t, source(want[i]).Statements(), block.Statements())
	}
}

func TestDefaults(t *testing.T) {
	c := chainOf(Issue(alice, Grant{Scope: []string{"*"}}, epoch))
	assert.Equal(t, alice.ID, c.Holder())
	assert.Equal(t, 3, c.MaxDepth)
	assert.Equal(t, epoch.Add(time.Hour), c.Last().Expires)
	assert.NoError(t, c.Authorize(Request{"anything", "anywhere", 1 << 40, epoch}))

	sub := chainOf(c.Delegate(alice, Grant{To: bob.ID, Context: "spawned", Ephemeral: true}, epoch))
	assert.True(t, sub.Last().Ephemeral)
	assert.Equal(t, epoch.Add(5*time.Minute), sub.Last().Expires)
}

func TestDelegateRefuses(t *testing.T) {
	web := must(identity.ParseAIP("aip:web:example.com/dave"))
	for _, tt := range []struct {
		edit   func(*Grant)
		code   fault.Code
		reason string
	}{
		{func(g *Grant) { g.Scope = []string{"tool:*"} }, fault.AIPScopeInsufficient, "widens the scope"},
		{func(g *Grant) { g.Domains = []string{"mail"} }, fault.AIPScopeInsufficient, "widens the domains"},
		{func(g *Grant) { g.Budget = new(USD(501)) }, fault.AIPBudgetExceeded, "raises"},
		{func(g *Grant) { g.MaxDepth = new(4) }, fault.AIPDepthExceeded, "raise"},
		{func(g *Grant) { g.MaxDepth = new(0) }, fault.AIPDepthExceeded, "beyond"},
		{func(g *Grant) { g.Principal = "eve" }, fault.AIPTokenMalformed, "principal"},
		{func(g *Grant) { g.Expires = epoch }, fault.RequestInvalid, "not in the future"},
		{func(g *Grant) { g.To = identity.AIP{} }, fault.RequestInvalid, "delegate"},
		{func(g *Grant) { g.Context = "" }, fault.RequestInvalid, "context"},
		{func(g *Grant) { g.Scope = []string{"tool:read*x"} }, fault.RequestInvalid, "*"},
		{func(g *Grant) { g.Scope = []string{"tool:read or x"} }, fault.RequestInvalid, "not a capability"},
		{func(g *Grant) { g.Scope = []string{""} }, fault.RequestInvalid, "not a capability"},
		{func(g *Grant) { g.Domains = []string{""} }, fault.RequestInvalid, "matched exactly"},
		{func(g *Grant) { g.To, g.Ephemeral = web, true }, fault.RequestInvalid, "aip:key"},
		{func(g *Grant) { g.Policy = `right("*")` }, fault.RequestInvalid, "AIP's own"},
		{func(g *Grant) { g.Policy = `check if` }, fault.RequestInvalid, "policy: expected"},
	} {
		g := Grant{To: dave.ID, Context: "why"}
		tt.edit(&g)
		refused(t, errOf(toBob().Delegate(bob, g, epoch)), tt.code, tt.reason)
	}
	g := Grant{To: eve.ID, Context: "why"}
	refused(t, errOf(toBob().Delegate(eve, g, epoch)), fault.AIPSignatureInvalid, "must come from")
	refused(t, errOf(toBob().Delegate(Signer{bob.ID, eve.Key}, g, epoch)), fault.RequestInvalid, "not that of")
	refused(t, errOf(toBob().Delegate(Signer{web, must(keys.Generate(keys.ES256))}, g, epoch)), fault.RequestInvalid, "Ed25519")
	refused(t, errOf(toBob().Delegate(bob, g, epoch.Add(time.Hour))), fault.AIPTokenExpired, "expired")
}

func TestDepth(t *testing.T) {
	two := pass(pass(toBob(), bob, carol), carol, dave)
	assert.Empty(t, two.Warnings())
	three := pass(two, dave, bob)
	assert.Contains(t, strings.Join(three.Warnings(), ""), "4 blocks")
	refused(t, errOf(three.Delegate(bob, Grant{To: dave.ID, Context: "x"}, epoch)), fault.AIPDepthExceeded, "hop 4")
	refused(t, errOf(verify(forge(three.Text, bob, "HOP"), VerifyOptions{})), fault.AIPDepthExceeded, "hop 4")
	assert.NotNil(t, chainOf(three.Complete(bob, done)).Completion, "a completion is no hop")

	leaf := chainOf(toBob().Delegate(bob, Grant{To: bob.ID, Context: "x", MaxDepth: new(1)}, epoch))
	assert.NoError(t, leaf.Authorize(call("tool:search")))
	refused(t, errOf(verify(forge(leaf.Text, bob, "HOP; check if depth($d), $d <= 3"), VerifyOptions{})), fault.AIPDepthExceeded, "max_depth of 1")
}

func TestAChainEndsAtTheLimitOfBlocks(t *testing.T) {
	c := chainOf(Issue(alice, Grant{Scope: []string{"*"}, MaxDepth: new(100)}, epoch))
	for range 31 {
		c = pass(c, alice, alice)
	}
	refused(t, errOf(c.Delegate(alice, Grant{To: bob.ID, Context: "x"}, epoch)), fault.RequestInvalid, "32 blocks")
}

func TestEqualGrantsAreRevokedApart(t *testing.T) {
	parent := toBob()
	assert.NotEqual(t, parent.Last().ID, toBob().Last().ID)
	child, twin := pass(parent, bob, dave), pass(parent, bob, dave)
	assert.NotEqual(t, child.Last().ID, twin.Last().ID)

	for name, text := range map[string]string{
		"delegated": pass(child, dave, eve).Text, "unpadded": strings.TrimRight(child.Text, "="), "wrapped anew": move(child, parent),
	} {
		hops := chainOf(text, nil).Hops
		assert.Equal(t, []string{parent.Last().ID, child.Last().ID}, []string{hops[0].ID, hops[1].ID}, name)
	}
}

func TestAuditRecord(t *testing.T) {
	live := pass(chainOf(Issue(alice, Grant{To: bob.ID, Scope: []string{"*"}, RequireProvenance: true}, epoch)), bob, dave)
	assert.Contains(t, strings.Join(live.Warnings(), ""), "provenance is required")
	report := done
	report.TokensUsed, report.DurationMS, report.CostUSD, report.LDPProvenanceID = new(int64(1200)), new(int64(0)), "0.003", "ldp:provenance:1"
	completed := chainOf(live.Complete(dave, report))
	c := chainOf(chainOf(completed.Countersign(bob, true)).Attest(carol, false, "human_verified"))

	report.Executor, report.Key, report.VerificationStatus = dave.ID, dave.Key.Public(), "self_reported"
	assert.Equal(t, &report, c.Completion)
	assert.Equal(t, &Review{bob.ID, bob.Key.Public(), true, ""}, c.Countersignature)
	assert.Equal(t, []Review{{carol.ID, carol.Key.Public(), false, "human_verified"}}, c.Attestations)
	assert.Equal(t, fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(live.Text))), c.Hash())
	assert.Empty(t, c.Warnings())

	assert.False(t, must(Parse(live.Text)).Completed())
	for _, record := range []*Chain{completed, c} {
		assert.True(t, must(Parse(record.Text)).Completed())
		refused(t, record.Authorize(call("tool:search")), fault.AIPTokenMalformed, "completed")
		refused(t, errOf(record.Delegate(dave, Grant{To: eve.ID, Context: "x"}, epoch)), fault.AIPTokenMalformed, "completed")
		refused(t, errOf(record.Complete(dave, done)), fault.RequestInvalid, "cannot follow")
	}
	refused(t, errOf(live.Complete(bob, done)), fault.AIPSignatureInvalid, "must come from")
	refused(t, errOf(live.Complete(dave, Completion{Status: "ok"})), fault.RequestInvalid, "status")
	refused(t, errOf(live.Complete(dave, Completion{Status: "failed", ResultHash: "sha256:AB"})), fault.RequestInvalid, "hash")
	refused(t, errOf(live.Countersign(bob, true)), fault.RequestInvalid, "cannot follow")
	refused(t, errOf(completed.Countersign(alice, true)), fault.AIPSignatureInvalid, "must come from")
	refused(t, errOf(completed.Attest(carol, true, "sure")), fault.RequestInvalid, "peer_verified")
}

func TestNobodyReviewsItsOwnWork(t *testing.T) {
	c := chainOf(pass(toBob(), bob, bob).Complete(bob, done))
	refused(t, errOf(c.Countersign(bob, true)), fault.AIPSignatureInvalid, "its own work")
	refused(t, errOf(c.Attest(bob, true, "peer_verified")), fault.AIPSignatureInvalid, "its own work")
	refused(t, errOf(verify(forge(c.Text, bob, "verifier(BOB); verified(true)"), VerifyOptions{})), fault.AIPSignatureInvalid, "its own work")
}

func TestWebIdentities(t *testing.T) {
	issuer := Signer{must(identity.ParseAIP("aip:web:example.com/alice")), alice.Key}
	holder := Signer{must(identity.ParseAIP("aip:web:example.org/bob")), bob.Key}
	published := map[identity.AIP][]keys.PublicKey{
		issuer.ID: {carol.Key.Public(), alice.Key.Public()}, holder.ID: {dave.Key.Public(), bob.Key.Public()},
	}
	var asked []identity.AIP
	opts := VerifyOptions{Keys: func(id identity.AIP) ([]keys.PublicKey, error) {
		asked = append(asked, id)
		return published[id], nil
	}}
	root := must(verify(must(Issue(issuer, Grant{To: holder.ID, Scope: []string{"*"}}, epoch)), opts))
	text := must(root.Delegate(holder, Grant{To: dave.ID, Context: "x"}, epoch))
	c, err := verify(text, opts)
	require.NoError(t, err)
	assert.Equal(t, []keys.PublicKey{alice.Key.Public(), bob.Key.Public()}, []keys.PublicKey{c.Hops[0].Key, c.Hops[1].Key})
	refused(t, errOf(verify(text, VerifyOptions{})), fault.AIPIdentityUnresolvable, "example.com")

	asked = nil
	stranger := forge(root.Text, eve, `delegator("aip:web:example.net/eve"); delegate(EVE); context("x")`)
	refused(t, errOf(verify(stranger, opts)), fault.AIPSignatureInvalid, "must come from")
	assert.Equal(t, []identity.AIP{issuer.ID}, asked, "a stranger's block causes no fetch")

	published[holder.ID] = published[holder.ID][:1]
	refused(t, errOf(verify(text, opts)), fault.AIPSignatureInvalid, "block 1")
	published[issuer.ID], asked = published[issuer.ID][:1], nil
	refused(t, errOf(verify(text, opts)), fault.AIPSignatureInvalid, "block 0")
	assert.Equal(t, []identity.AIP{issuer.ID}, asked, "nor does a forged root")
}
