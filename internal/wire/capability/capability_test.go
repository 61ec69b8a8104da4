package capability

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestCheck(t *testing.T) {
	for _, c := range []string{Peer, Call, "*", "tool:*", "a/b.c-d_e", strings.Repeat("a", MaxLength)} {
		require.NoError(t, Check(c))
	}
	for _, c := range []string{"", "a b", "a,b", `a"`, `a\`, "a]", "a\n", "a\x7f", "é", "\xff", "*a", "a**", strings.Repeat("a", MaxLength+1)} {
		require.Error(t, Check(c), "%q", c)
	}
}

func TestCovers(t *testing.T) {
	held := []string{"call", "tool:*", "a*b"}
	for c, want := range map[string]bool{
		"call": true, "tool:": true, "tool:search": true, "tool:s*": true, "tool:*": true, "a*b": true,
		"": false, "Call": false, "calls": false, "call*": false, "tool": false, "tool*": false, "*": false, "axb": false,
	} {
		assert.Equal(t, want, Covers(held, c), c)
		assert.Equal(t, want, CoversAll(held, []string{"call", c}), c)
		assert.False(t, Covers(nil, c))
	}
}

func TestAuthorityNeverGrows(t *testing.T) {
	// A peer's capabilities are opaque, so a * can stand anywhere in them.
	one := rapid.StringMatching(`[a*]{0,3}`)
	set := rapid.SliceOfN(one, 0, 3)
	rapid.Check(t, func(t *rapid.T) {
		a, b := set.Draw(t, "a"), set.Draw(t, "b")
		both := Intersect(a, b)
		require.True(t, slices.IsSorted(both))
		require.Len(t, both, len(Sorted(slices.Clone(both))))
		for _, c := range rapid.SliceOfN(one, 20, 20).Draw(t, "asked") {
			require.Equal(t, Covers(a, c) && Covers(b, c), Covers(both, c), c)
			require.False(t, CoversAll(a, b) && Covers(b, c) && !Covers(a, c), c)
		}
	})
}

func TestALiteralStarDoesNotCoverAWildcard(t *testing.T) {
	assert.False(t, Covers([]string{"tool:**"}, "tool:*"))
	assert.False(t, Covers(Intersect([]string{"tool:**"}, []string{"tool:*"}), "tool:search"))
}

func TestCoversAnyMCP(t *testing.T) {
	for grant, want := range map[string]bool{"tool:a": true, "resource:*": true, "prompt:p": true, "*": true, "to*": true, "call": false, "tools*": false} {
		assert.Equal(t, want, CoversAnyMCP([]string{"other", grant}), grant)
	}
}
