package policy_test

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// TestMain fixes the seed, which -rapid.seed can still change.
func TestMain(m *testing.M) {
	must(0, flag.Set("rapid.seed", "1"))
	must(0, flag.Set("rapid.checks", "1000"))
	m.Run()
}

var (
	exact     = rapid.SampledFrom([]string{"call", "admin", "tool:search", "tool:mail", "prompt:greet"})
	someGrant = rapid.OneOf(exact, rapid.SampledFrom([]string{"*", "tool:*", "tool:s*"}))
	grants    = rapid.SliceOfN(someGrant, 1, 4)
	seldom    = rapid.Map(rapid.IntRange(0, 9), func(n int) bool { return n == 9 })
	anyTier   = rapid.SampledFrom(append([]string{"", "", "", "", ""}, tier.Rising...))
)

// entries returns the operator's entries that a call rests on.
func (c call) entries() []*policy.Peer {
	return slices.DeleteFunc([]*policy.Peer{c.trust.Peer, c.trust.Pinned, c.trust.Delegator, c.trust.Issuer}, func(p *policy.Peer) bool { return p == nil })
}

// drawCall gives the credentials and the entries unrelated grants.
func drawCall(t *rapid.T, kinds ...string) call {
	if kinds == nil {
		kinds = slices.Sorted(maps.Keys(callers))
	}
	c := callers[rapid.SampledFrom(kinds).Draw(t, "kind")](grants.Draw(t, "held")...)
	if c.caller.Token != nil && rapid.Bool().Draw(t, "the holder is a peer too") {
		c.trust.Pinned = dave.entry()
	}
	for _, entry := range c.entries() {
		entry.Allow = grants.Draw(t, "allow")
	}
	c.route = policy.Route{
		Open: seldom.Draw(t, "open"), MCP: rapid.Bool().Draw(t, "mcp"), RequireToken: seldom.Draw(t, "require token"),
		MinTier: anyTier.Draw(t, "min tier"), WriteTier: anyTier.Draw(t, "write tier"),
	}
	if !c.route.Open && (!c.route.MCP || seldom.Draw(t, "an MCP route with a capability")) {
		c.route.Capability = exact.Draw(t, "capability")
	}
	if c.action.Writes = rapid.Bool().Draw(t, "writes"); c.route.MCP {
		c.action.Needs = rapid.SliceOfN(exact, 0, 2).Draw(t, "needs")
	}
	c.trust.TCTRevoked, c.trust.Rotated = seldom.Draw(t, "revoked"), seldom.Draw(t, "rotated")
	if seldom.Draw(t, "late") {
		c.at = now.Add(2 * time.Hour)
	}
	return c
}

// check runs a property, which reports whether its premise held. That must be so in some runs.
func check(t *testing.T, property func(*rapid.T) bool) {
	held := 0
	rapid.Check(t, func(t *rapid.T) {
		if property(t) {
			held++
		}
	})
	require.Greater(t, held, 20)
}

func TestRemovingAGrantNeverAllowsMore(t *testing.T) {
	check(t, func(t *rapid.T) bool {
		c := drawCall(t)
		if seldom.Draw(t, "open call") {
			c.action.Admitted = new(c.decide().Identity)
		}
		lists := []*[]string{}
		for _, entry := range c.entries() {
			lists = append(lists, &entry.Allow)
		}
		if c.caller.TCT != nil {
			lists = append(lists, &c.caller.TCT.Grants)
		}
		if len(lists) == 0 || c.decide().Refusal == nil {
			return false
		}
		list := rapid.SampledFrom(lists).Draw(t, "list")
		i := rapid.IntRange(0, len(*list)-1).Draw(t, "removed")
		*list = slices.Delete(slices.Clone(*list), i, i+1)
		require.Error(t, c.decide().Refusal)
		return true
	})
}

func TestATokenNeverAllowsMoreThanItsIssuersEntry(t *testing.T) {
	check(t, func(t *rapid.T) bool {
		c := drawCall(t, "token holder", "bearer")
		decision, ceiling := c.decide(), c.trust.Issuer.Allow
		require.True(t, capability.CoversAll(ceiling, decision.Identity.Grants))
		if decision.Refusal != nil {
			return false
		}
		used := slices.DeleteFunc(append([]string{c.route.Capability}, c.action.Needs...), func(c string) bool { return c == "" })
		require.True(t, capability.CoversAll(ceiling, used))
		require.True(t, capability.CoversAll(c.caller.Token.Last().Scope, used))
		return len(used) > 0
	})
}

func TestWhatIsRefusedEarlyIsRefusedLater(t *testing.T) {
	check(t, func(t *rapid.T) bool {
		c := drawCall(t)
		early := c
		early.action = policy.Action{Writes: c.action.Writes}
		if early.decide().Refusal == nil {
			return false
		}
		require.Error(t, c.decide().Refusal)
		return true
	})
}

func TestAListShowsJustWhatACallMayUse(t *testing.T) {
	check(t, func(t *rapid.T) bool {
		c, item := drawCall(t), exact.Draw(t, "item")
		listed := policy.Allowed(c.caller, c.action, c.route, c.trust, c.at)(item)
		c.action.Needs = append(c.action.Needs, item)
		require.Equal(t, c.decide().Refusal == nil, listed)
		return listed
	})
}

// That a refused call changes no state in the daemon is tested in e2e.
func TestDecideChangesNothing(t *testing.T) {
	check(t, func(t *rapid.T) bool {
		c := drawCall(t)
		state := func() string {
			lists := [][]string{c.action.Needs}
			if c.caller.Token != nil {
				lists = append(lists, c.caller.Token.Last().Scope)
			}
			if c.caller.TCT != nil {
				lists = append(lists, c.caller.TCT.Grants)
			}
			for _, entry := range c.entries() {
				lists = append(lists, entry.Allow)
			}
			return fmt.Sprint(lists)
		}
		before, first := state(), c.decide()
		require.Equal(t, before, state())
		require.Equal(t, first, c.decide())
		return true
	})
}
