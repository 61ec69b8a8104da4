package aip

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
)

func TestParseDelegate(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	quarter, err := delegation.ParseUSD("0.25")
	require.NoError(t, err)
	for lines, want := range map[string]delegation.Grant{
		"":                   {},
		"find owls, quickly": {Context: "find owls, quickly"},
		"scope=tool:*":       {Scope: []string{"tool:*"}},
		`context="a=b", scope="call, tool:search"` + "\n" + `budget=0.25, ttl=300, max_depth=0, domains="a b"`: {
			Context: "a=b", Scope: []string{"call", "tool:search"}, Domains: []string{"a", "b"},
			Budget: &quarter, Expires: now.Add(5 * time.Minute), MaxDepth: new(0),
		},
	} {
		got, err := ParseDelegate(strings.Split(lines, "\n"), now)
		require.NoError(t, err, lines)
		assert.Equal(t, want, got, lines)
	}
}

var badDelegates = []string{
	`find owls, budget=1`, `Scope="call"`, `scope = "call"`, `scope=""`, `scope=call,admin`, `scope=("a" "b")`,
	`scope="call"; ttl=5`, `scope=:YQ==:`, `scopes="call"`, `context="open`, `context=?1`,
	`ttl=0`, `ttl=-1`, `ttl=1.5`, `ttl=999999999999`, `budget=-1`, `budget="much"`, `max_depth=-1`,
	strings.Repeat("a", maxDelegateField+1),
}

func TestParseDelegateDropsNoLimit(t *testing.T) {
	for _, line := range badDelegates {
		_, err := ParseDelegate([]string{line}, time.Now())
		assert.ErrorIs(t, err, fault.RequestInvalid, "%.80s", line)
	}
}

func FuzzParseDelegate(f *testing.F) {
	for _, line := range append(badDelegates, `context="why", scope="a b", budget=0.25, ttl=3, max_depth=2`) {
		f.Add(line)
	}
	now := time.Unix(1_800_000_000, 0)
	f.Fuzz(func(t *testing.T, line string) {
		grant, err := ParseDelegate([]string{line}, now)
		if err != nil {
			require.ErrorIs(t, err, fault.RequestInvalid)
			return
		}
		require.True(t, grant.To.IsZero())
		require.True(t, grant.Expires.IsZero() || grant.Expires.After(now))
		require.NotContains(t, grant.Scope, "")
		require.False(t, grant.Context == line && strings.Contains(line, "="), "a limit passed for prose")
	})
}
