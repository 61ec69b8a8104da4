package succession

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

type root struct {
	*keys.PrivateKey
	aid identity.AID
}

// lineage returns n roots, of either algorithm in turn, and the chain to the last.
func lineage(t testing.TB, n int) (roots []root, chain Chain) {
	for i := range n {
		key, err := keys.FromSeed([]keys.Algorithm{keys.Ed25519, keys.ES256}[i%2], slices.Repeat([]byte{byte(i + 1)}, 32))
		require.NoError(t, err)
		aid, err := identity.NewAID(key.Public())
		require.NoError(t, err)
		if roots = append(roots, root{key, aid}); i > 0 {
			chain, err = chain.Extend(roots[i-1], roots[i-1].aid, aid, time.Now())
			require.NoError(t, err)
		}
	}
	return roots, chain
}

func TestPathRunsFromAnyRememberedKeyToTheLastAlone(t *testing.T) {
	roots, chain := lineage(t, maxLength+3)
	last := len(roots) - 1
	require.Len(t, chain, maxLength)
	for i, from := range roots {
		for j, to := range roots {
			path := chain.Path(from.Public(), to.Public())
			if j == last && i < last && last-i <= maxLength {
				assert.Len(t, path, last-i)
			} else {
				assert.Nil(t, path, "from %d to %d", i, j)
			}
		}
	}
}

func TestBrokenChainsLeadNowhere(t *testing.T) {
	r, chain := lineage(t, 4)
	forged, err := Chain{}.Extend(r[2], r[0].aid, r[3].aid, time.Now())
	require.NoError(t, err)
	otherType, err := jws.Sign(r[0], jws.Header{Alg: "EdDSA", Typ: "aitp-tct+jwt"}, claims{r[0].aid, r[3].aid, 1})
	require.NoError(t, err)
	for name, c := range map[string]Chain{
		"a gap": {chain[0], chain[2]}, "out of order": {chain[0], chain[2], chain[1]}, "junk": {chain[0], "x", chain[1], chain[2]},
		"another signer": forged, "another type": {otherType}, "empty": nil,
	} {
		assert.Nil(t, c.Path(r[0].Public(), r[3].Public()), name)
	}
}

func FuzzPath(f *testing.F) {
	r, chain := lineage(f, 3)
	f.Add(chain[0])
	f.Add(chain[1])
	f.Fuzz(func(t *testing.T, statement string) {
		assert.Nil(t, Chain{statement}.Path(r[0].Public(), r[2].Public()), "the first key never named the third")
	})
}
