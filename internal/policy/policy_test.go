package policy_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/wire/tier"
)

var (
	errSignature = fault.SignatureInvalid.Errorf("it does not verify")
	errRevoked   = fault.AIPKeyRevoked.Errorf("it is revoked")
)

// routes has each kind of route, with what is asked of it, in the order of the table's columns.
var routes = []struct {
	name   string
	route  policy.Route
	action policy.Action
}{
	{"open", policy.Route{Open: true}, policy.Action{}},
	{"open, strict", policy.Route{Open: true, StrictSignatures: true}, policy.Action{}},
	{"open, named writers", policy.Route{Open: true, WriteTier: tier.UnverifiedClient}, policy.Action{Writes: true}},
	{"open, operator attested", policy.Route{Open: true, MinTier: tier.OperatorAttested}, policy.Action{}},
	{"granted", policy.Route{Capability: "call"}, policy.Action{}},
	{"not granted", policy.Route{Capability: "admin"}, policy.Action{}},
	{"token required", policy.Route{Capability: "call", RequireToken: true}, policy.Action{}},
	{"tenants", policy.Route{ForTenants: true}, policy.Action{}},
	{"MCP, granted tool", policy.Route{MCP: true}, policy.Action{Needs: []string{"tool:search"}}},
	{"MCP, other tool", policy.Route{MCP: true}, policy.Action{Needs: []string{"tool:search", "tool:mail"}}},
	{"open MCP", policy.Route{MCP: true, Open: true}, policy.Action{Needs: []string{"tool:mail"}}},
	{"unknown", policy.Route{Unknown: fault.RouteUnknown.Errorf("there is none")}, policy.Action{}},
}

func TestEveryCallerOnEveryRoute(t *testing.T) {
	codes := map[string]fault.Code{
		"ok": "", "sig": fault.SignatureInvalid, "tier": fault.AttributionRequired, "auth": fault.AuthenticationRequired,
		"deny": fault.PolicyViolation, "token": fault.AIPTokenMissing, "scope": fault.AIPScopeInsufficient,
		"tenant": fault.TenantMissingComponent, "route": fault.RouteUnknown,
	}
	table := map[string]string{
		"anonymous":     "ok ok  tier tier auth auth  token tenant token token ok    auth",
		"named":         "ok ok  ok   tier auth auth  token tenant token token ok    auth",
		"bad signature": "ok sig sig  sig  sig  sig   sig   sig    sig   sig   ok    sig",
		"stranger":      "ok ok  ok   tier auth auth  token tenant token token ok    auth",
		"listed signer": "ok ok  ok   ok   auth auth  token tenant token token ok    auth",
		"tenant":        "ok ok  ok   ok   auth auth  token ok     token token ok    auth",
		"signer peer":   "ok ok  ok   ok   ok   deny  token tenant ok    scope ok    route",
		"peer":          "ok ok  ok   ok   ok   deny  token tenant ok    scope ok    route",
		"OIDC peer":     "ok ok  ok   ok   ok   deny  token tenant ok    scope ok    route",
		"delegate":      "ok ok  ok   tier ok   deny  token tenant ok    scope ok    route",
		"token holder":  "ok ok  ok   tier ok   scope ok    tenant ok    scope scope route",
		"bearer":        "ok ok  tier tier ok   scope ok    tenant ok    scope scope route",
	}
	require.ElementsMatch(t, slices.Collect(maps.Keys(callers)), slices.Collect(maps.Keys(table)))
	for kind, row := range table {
		require.Len(t, strings.Fields(row), len(routes), kind)
		for i, want := range strings.Fields(row) {
			c := callers[kind]("call", "tool:search")
			c.route, c.action = routes[i].route, routes[i].action
			require.Contains(t, codes, want)
			assert.Equal(t, codes[want], fault.CodeOf(c.decide().Refusal), "%s on the route %q", kind, routes[i].name)
		}
	}
}

func TestWhoTheAgentIsToldOf(t *testing.T) {
	type told struct{ id, peer, tier, grants, onBehalfOf, sponsor, owner string }
	aliceID, daveKey := alice.ID.String(), dave.key.Thumbprint()
	for kind, want := range map[string]told{
		"anonymous":     {tier: tier.Anonymous},
		"named":         {tier: tier.UnverifiedClient},
		"bad signature": {tier: tier.Anonymous},
		"stranger":      {id: "urn:dave", tier: tier.Software, owner: daveKey},
		"listed signer": {id: "urn:dave", tier: tier.OperatorAttested, owner: daveKey},
		"tenant":        {id: "k1", tier: tier.OperatorAttested, owner: daveKey},
		"signer peer":   {"urn:alice", "alice", tier.OperatorAttested, "call", "", "alice", alice.key.Thumbprint()},
		"peer":          {alice.aid.String(), "alice", tier.OperatorAttested, "call", "", "alice", alice.key.Thumbprint()},
		"OIDC peer":     {alice.aid.String(), "alice", tier.OperatorAttested, "call", "", "alice", "https://login.example ci"},
		"delegate":      {dave.aid.String(), "", tier.Software, "call", alice.aid.String(), "alice", daveKey},
		"token holder":  {"urn:dave", "", tier.Software, "call", aliceID, aliceID, daveKey},
		"bearer":        {"", "", tier.Anonymous, "call", aliceID, aliceID, aliceID + " " + aliceID + " " + dave.ID.String()},
	} {
		c := callers[kind]("call")
		c.route.Open = true
		who := c.decide().Identity
		assert.Equal(t, want, told{who.ID, who.Peer, who.Tier, strings.Join(who.Grants, " "), who.OnBehalfOf, who.Sponsor, who.Owner().ID}, kind)
	}
}

// Each change comes after the call was allowed. It is decided again as a call
// that has yet to be delivered, and as one that the agent already has.
func TestChangesOfTrust(t *testing.T) {
	later := func(c *call) { c.at = now.Add(2 * time.Hour) }
	for name, tt := range map[string]struct {
		kind              string
		change            func(*call)
		undelivered, open fault.Code
	}{
		"peer removed":        {"peer", func(c *call) { c.trust.Peer, c.trust.Pinned = nil, nil }, fault.PeerUnknown, fault.PeerUnknown},
		"peer rotated":        {"peer", func(c *call) { c.trust.Rotated = true }, fault.PeerUnknown, ""},
		"peer's version":      {"peer", func(c *call) { c.trust.Peer.Version = "aitp/0.1" }, fault.UnknownVersion, fault.UnknownVersion},
		"needed grant lost":   {"peer", func(c *call) { c.trust.Peer.Allow = []string{"other"} }, fault.PolicyViolation, fault.PolicyViolation},
		"other grant lost":    {"peer", func(c *call) { c.trust.Peer.Allow = []string{"call"} }, "", fault.PolicyViolation},
		"TCT revoked":         {"peer", func(c *call) { c.trust.TCTRevoked = true }, fault.TCTRevoked, fault.TCTRevoked},
		"TCT expired":         {"peer", later, fault.TCTExpired, ""},
		"route removed":       {"peer", func(c *call) { c.route = policy.Route{Unknown: fault.RouteUnknown} }, fault.RouteUnknown, fault.RouteUnknown},
		"route's tier raised": {"peer", func(c *call) { c.route.MinTier = tier.Hardware }, fault.AttributionRequired, fault.AttributionRequired},

		"delegator withdrawn": {"delegate", func(c *call) { c.trust.Delegator = nil }, fault.DelegationSourceTCTRevoked, fault.DelegationSourceTCTRevoked},
		"delegator narrowed":  {"delegate", func(c *call) { c.trust.Delegator.Allow = nil }, fault.PolicyViolation, fault.PolicyViolation},
		"delegator rotated":   {"delegate", func(c *call) { c.trust.DelegatorRotated = true }, fault.PeerUnknown, ""},
		"delegation revoked":  {"delegate", func(c *call) { c.trust.TCTRevoked = true }, fault.TCTRevoked, fault.TCTRevoked},
		"delegation expired":  {"delegate", later, fault.DelegationExpired, fault.DelegationExpired},

		"signer removed":         {"signer peer", func(c *call) { c.trust.Peer = nil }, fault.AuthenticationRequired, fault.PeerUnknown},
		"signer's key withdrawn": {"signer peer", func(c *call) { c.trust.KeyWithdrawn = fault.UnknownKey }, fault.UnknownKey, fault.UnknownKey},
		"signer's JWT expired":   {"signer peer", func(c *call) { c.caller.Signer.Expires = now }, fault.ExpiredJWT, ""},

		"token revoked":    {"token holder", func(c *call) { c.trust.TokenWithdrawn = errRevoked }, fault.AIPKeyRevoked, fault.AIPKeyRevoked},
		"token expired":    {"token holder", later, fault.AIPTokenExpired, fault.AIPTokenExpired},
		"issuer removed":   {"token holder", func(c *call) { c.trust.Issuer = nil }, fault.AIPIdentityUnresolvable, fault.AIPIdentityUnresolvable},
		"issuer narrowed":  {"token holder", func(c *call) { c.trust.Issuer.Allow = nil }, fault.AIPScopeInsufficient, fault.PolicyViolation},
		"may not delegate": {"token holder", func(c *call) { c.trust.Issuer.MayDelegate = false }, fault.AIPIdentityUnresolvable, fault.AIPIdentityUnresolvable},
		"minimum profile":  {"token holder", func(c *call) { c.trust.Tokens.MinimumProfile = "standard" }, fault.AIPScopeInsufficient, fault.AIPScopeInsufficient},
		"no longer bearer": {"bearer", func(c *call) { c.trust.Issuer.Bearer = false }, fault.AIPSignatureInvalid, fault.AIPSignatureInvalid},

		"tenant's key withdrawn": {"tenant", func(c *call) { c.trust.KeyWithdrawn = fault.TenantKeyUnavailable }, fault.TenantKeyUnavailable, fault.TenantKeyUnavailable},
	} {
		c := callers[tt.kind]("call", "other")
		if c.route.Capability = "call"; tt.kind == "tenant" {
			c.route = policy.Route{ForTenants: true}
		}
		first := c.decide()
		require.NoError(t, first.Refusal, name)
		tt.change(&c)
		assert.Equal(t, tt.undelivered, fault.CodeOf(c.decide().Refusal), "%s, before delivery", name)
		c.action.Admitted = &first.Identity
		assert.Equal(t, tt.open, fault.CodeOf(c.decide().Refusal), "%s, while open", name)
	}
}

func TestHardware(t *testing.T) {
	for _, kind := range []string{"peer", "signer peer"} {
		c := callers[kind]("call")
		c.route = policy.Route{Capability: "call", MinTier: tier.Hardware}
		decide := func(a policy.Attestation) policy.Decision {
			c.trust.PeerAttestation, c.trust.SignerAttestation = a, a
			return c.decide()
		}
		first := decide(policy.Attested)
		require.NoError(t, first.Refusal)
		assert.ErrorIs(t, decide(policy.AttestationPending).Refusal, fault.AttributionRequired, "a new call waits for no verdict here")
		c.action.Admitted = &first.Identity
		assert.NoError(t, decide(policy.AttestationPending).Refusal, "an open call keeps its tier during a check")
		assert.ErrorIs(t, decide(policy.NotAttested).Refusal, fault.AttributionRequired)
	}
	c := callers["signer peer"]("call")
	c.trust.SignerAttestation = policy.AttestationRevoked
	assert.Equal(t, tier.Software, c.decide().Identity.Tier)
}

func TestTokenLimits(t *testing.T) {
	token := alice.issues(delegation.Grant{To: dave.ID, Scope: []string{"tool:*", "prompt:*"}, Budget: new(delegation.USD(10)), Domains: []string{"a"}})
	for name, tt := range map[string]struct {
		route  policy.Route
		needed string
		want   fault.Code
	}{
		"within both":               {policy.Route{Cost: 10, Domain: "a"}, "tool:x", ""},
		"over the budget":           {policy.Route{Cost: 11, Domain: "a"}, "tool:x", fault.AIPBudgetExceeded},
		"only a tool has a cost":    {policy.Route{Cost: 11, Domain: "a"}, "prompt:x", ""},
		"in another domain":         {policy.Route{Domain: "b"}, "tool:x", fault.AIPScopeInsufficient},
		"without the route's grant": {policy.Route{Domain: "a", Capability: "call"}, "tool:x", fault.AIPScopeInsufficient},
	} {
		c := callers["token holder"]("*")
		c.caller.Token, c.route, c.action.Needs = token, tt.route, []string{tt.needed}
		c.route.MCP = true
		assert.Equal(t, tt.want, fault.CodeOf(c.decide().Refusal), name)
	}
}

func TestAPeerThatMayNotDelegateCanUseItsOwnToken(t *testing.T) {
	entry := alice.entry("call")
	entry.MayDelegate = false
	c := call{
		caller: policy.Caller{Signer: alice.signer(), Token: alice.issues(delegation.Grant{Scope: []string{"*"}})},
		route:  policy.Route{Capability: "call"}, trust: policy.Trust{Issuer: entry, Pinned: entry}, at: now,
	}
	assert.Equal(t, "alice", c.decide().Identity.Peer)
	assert.NoError(t, c.decide().Refusal)
	c.trust.Rotated = true
	assert.ErrorIs(t, c.decide().Refusal, fault.AIPIdentityUnresolvable, "but not under a key that it has replaced")
}

func TestWhatAMessageMayName(t *testing.T) {
	ours, theirs := alice.key.Thumbprint(), dave.key.Thumbprint()
	owned := func(kind policy.Kind, owner string) policy.Action {
		return policy.Action{Owned: []policy.Owned{{Kind: kind, ID: "1", Recorded: owner != "nobody", Owner: owner}}}
	}
	session := func(continues, roots bool, grants ...string) policy.Action {
		return policy.Action{Continues: continues, Owned: []policy.Owned{{Kind: policy.Session, Recorded: true, Owner: ours, Grants: grants, Roots: roots}}}
	}
	for name, tt := range map[string]struct {
		kind   string
		action policy.Action
		want   fault.Code
	}{
		"its session":               {"peer", owned(policy.Session, ours), ""},
		"another's session":         {"peer", owned(policy.Session, theirs), fault.SessionUnknown},
		"a session that had roots":  {"peer", session(false, true), fault.SessionUnknown},
		"an answer in its session":  {"peer", session(true, false, "call"), ""},
		"an answer, a grant lost":   {"peer", session(true, false, "call", "admin"), fault.SessionUnknown},
		"a request, a grant lost":   {"peer", session(false, false, "call", "admin"), ""},
		"its task":                  {"peer", owned(policy.Task, ours), ""},
		"another's MCP task":        {"peer", owned(policy.MCPTask, theirs), fault.TaskUnknown},
		"an unknown task":           {"peer", owned(policy.Task, "nobody"), fault.TaskUnknown},
		"a new context":             {"peer", owned(policy.Context, "nobody"), ""},
		"another's context":         {"peer", owned(policy.Context, ""), fault.TaskUnknown},
		"its delegator's task":      {"delegate", owned(policy.Task, ours), fault.TaskUnknown},
		"an anonymous task":         {"anonymous", owned(policy.Task, ""), ""},
		"an unknown task, unsigned": {"anonymous", policy.Action{Owned: []policy.Owned{{Kind: policy.Task}}}, fault.TaskUnknown},
		"roots":                     {"peer", policy.Action{SetsRoots: true}, fault.RootsNotAllowed},
		"a token for someone else":  {"token holder", policy.Action{HandsOver: true}, fault.AIPScopeInsufficient},
	} {
		c := callers[tt.kind]("call")
		c.route.Open, c.action = true, tt.action
		assert.Equal(t, tt.want, fault.CodeOf(c.decide().Refusal), name)
	}
}

func TestOnlyAnAnonymousWriteIsWarnedOf(t *testing.T) {
	for kind, warned := range map[string]bool{"anonymous": true, "named": false, "stranger": false} {
		c := callers[kind]()
		c.route = policy.Route{Open: true, WarnOfAnonymousWrites: true}
		assert.Empty(t, c.decide().Warning)
		c.action.Writes = true
		assert.Equal(t, warned, c.decide().Warning != "", kind)
	}
}
