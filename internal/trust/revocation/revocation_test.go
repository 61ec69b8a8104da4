package revocation

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func someone() identity.AIP { return must(identity.NewAIP(must(keys.Generate(keys.Ed25519)).Public())) }

var (
	alice, bob, carol, dave, eve = someone(), someone(), someone(), someone(), someone()

	epoch  = time.Date(2026, 3, 22, 12, 0, 0, 0, time.UTC)
	expiry = epoch.Add(time.Hour)
)

func hopID(n int) string {
	sum := sha256.Sum256(fmt.Append(nil, n))
	return b64.Encode(sum[:])
}

// chain has a hop by each delegator, with ids that count from first.
func chain(first int, delegators ...identity.AIP) *delegation.Chain {
	c := &delegation.Chain{}
	for i, delegator := range delegators {
		c.Hops = append(c.Hops, delegation.Hop{Delegator: delegator, ID: hopID(first + i), Expires: expiry})
	}
	return c
}

type fixture struct {
	*List
	db    *store.DB
	clock time.Time
}

func open(t testing.TB, self identity.AIP) *fixture {
	f := &fixture{clock: epoch}
	now := func() time.Time { return f.clock }
	f.db = must(store.Open(filepath.Join(t.TempDir(), "state.db"), now, nil))
	t.Cleanup(func() { f.db.Close() })
	f.List = must(Open(f.db, self, new(reload.Loader), now))
	return f
}

func (f *fixture) reopen() { f.List = must(Open(f.db, f.self, new(reload.Loader), f.now)) }

func (f *fixture) page(after int64) (page Page) {
	must(0, json.Unmarshal(must(f.Page(after)), &page))
	return page
}

func notice(hop int, issuer identity.AIP) []byte {
	return must(json.Marshal(Notice{hopID(hop), issuer, expiry}))
}

func pageOf(entries ...Entry) []byte { return must(json.Marshal(Page{Revocations: entries})) }

func TestWhoseWordCounts(t *testing.T) {
	token := chain(0, alice, bob, dave)
	for name, c := range map[string]struct {
		source, by identity.AIP
		hop        int
		revoked    bool
	}{
		"the issuer, of its grant":          {alice, alice, 0, true},
		"the issuer, of a later hop":        {alice, alice, 2, true},
		"a delegator, of its hop":           {bob, bob, 1, true},
		"a delegator, of a later hop":       {bob, bob, 2, true},
		"a delegator, through the issuer":   {alice, bob, 1, true},
		"a delegator, of an earlier hop":    {bob, bob, 0, false},
		"the same, through the issuer":      {alice, dave, 1, false},
		"an outsider":                       {eve, eve, 1, false},
		"an outsider, through the issuer":   {alice, eve, 1, false},
		"an outsider, in the issuer's name": {eve, alice, 0, false},
		"an outsider, in our name":          {eve, carol, 0, false},
		"a delegator, in the issuer's name": {bob, alice, 0, false},
	} {
		l := open(t, carol)
		must(l.Learn(c.source, pageOf(Entry{hopID(c.hop), c.by, expiry})))
		if err := l.Check(token); c.revoked {
			assert.ErrorIs(t, err, fault.AIPKeyRevoked, name)
		} else {
			assert.NoError(t, err, name)
		}
		assert.Empty(t, l.page(0).Revocations, "what was learned is not passed on")
	}
}

func TestOnlyOurOwnGrantsArePublished(t *testing.T) {
	l := open(t, bob)
	assert.Nil(t, must(l.Revoke(chain(0, alice))))
	assert.Equal(t, &Notice{hopID(11), alice, expiry}, must(l.Revoke(chain(10, alice, bob))))
	assert.NotNil(t, must(l.Revoke(chain(10, alice, bob))), "peers can be told again")
	require.NoError(t, l.Hear(dave, notice(21, bob)))
	require.NoError(t, l.Hear(dave, notice(31, alice)))
	for range 2 {
		assert.Equal(t, []Entry{{hopID(11), bob, expiry}, {hopID(21), dave, expiry}}, l.page(0).Revocations)
		assert.ErrorIs(t, l.Check(chain(0, alice, bob, dave)), fault.AIPKeyRevoked)
		assert.ErrorIs(t, l.Check(chain(30, alice, dave)), fault.AIPKeyRevoked)
		assert.NoError(t, l.Check(chain(10, alice)), "the parent")
		l.reopen()
	}
}

func TestPagesMissNothing(t *testing.T) {
	issuer, verifier := open(t, alice), open(t, carol)
	var records []record
	for i := range 2 * pageSize {
		records = append(records, record{Source: alice, By: alice, ID: hopID(i), ExpiresAt: expiry})
	}
	require.NoError(t, issuer.put(records, true))
	issuer.clock = epoch.Add(-time.Hour)
	issuer.reopen()
	must(issuer.Revoke(chain(2*pageSize, alice)))

	page, sizes := &Page{More: true}, []int{}
	for page.More {
		page = must(verifier.Learn(alice, must(issuer.Page(page.Next))))
		sizes = append(sizes, len(page.Revocations))
	}
	assert.Equal(t, []int{pageSize, pageSize, 1}, sizes)
	for i := range 2*pageSize + 1 {
		require.Error(t, verifier.Check(chain(i, alice)), i)
	}
	assert.Equal(t, Page{Revocations: []Entry{}, Next: page.Next}, issuer.page(page.Next))
	_, err := issuer.Page(math.MaxInt64)
	assert.NoError(t, err)
}

func TestARevocationOutlivesItsToken(t *testing.T) {
	l, token := open(t, alice), chain(0, alice)
	must(l.Revoke(token))
	must(l.Learn(bob, pageOf(Entry{hopID(10), bob, expiry}, Entry{hopID(20), bob, expiry})))
	must(l.Learn(bob, pageOf(Entry{hopID(10), bob, epoch.Add(-48 * time.Hour)})))

	l.clock = expiry.Add(time.Hour)
	require.NoError(t, l.Sweep())
	assert.Error(t, l.Check(token))
	assert.Error(t, l.Check(chain(10, bob)), "a revocation cannot be shortened")

	l.clock = expiry.Add(25 * time.Hour)
	require.NoError(t, l.Sweep())
	assert.Empty(t, l.ids)
	assert.Empty(t, l.counts)
	assert.Empty(t, l.page(0).Revocations)
}

func TestAFloodSilencesOnlyItsAuthor(t *testing.T) {
	issuer := open(t, alice)
	issuer.counts[record{Source: alice, By: eve}.share(alice)] = maxRelayed - 1
	require.NoError(t, issuer.Hear(eve, notice(1, alice)))
	require.ErrorIs(t, issuer.Hear(eve, notice(2, alice)), fault.RateLimited)
	require.NoError(t, issuer.Hear(bob, notice(3, alice)))
	must(issuer.Revoke(chain(4, alice)))
	assert.Len(t, issuer.page(0).Revocations, 3)

	verifier := open(t, carol)
	verifier.counts[record{Source: alice, By: eve}.share(carol)] = maxPerSource
	must(verifier.Learn(alice, must(issuer.Page(0))))
	assert.Error(t, verifier.Check(chain(4, alice)))
	assert.Len(t, verifier.ids, 1)

	verifier.counts[record{Source: eve, By: eve}.share(carol)] = maxPerSource
	assert.ErrorIs(t, verifier.Hear(eve, notice(5, alice)), fault.RateLimited)
	assert.NoError(t, verifier.Hear(bob, notice(5, alice)))
}

func TestMalformedWordIsNotKept(t *testing.T) {
	l, id := open(t, alice), hopID(0)
	for _, members := range []string{
		`"expires_at":"2026-03-22T13:00:00Z"`,
		`"id":"short","expires_at":"2026-03-22T13:00:00Z"`,
		`"id":"` + id + `=","expires_at":"2026-03-22T13:00:00Z"`,
		`"id":"` + id + `","id":"` + id + `","expires_at":"2026-03-22T13:00:00Z"`,
		`"id":"` + id + `"`,
		`"id":"` + id + `","expires_at":"2026-03-22T13:00:00+24:00"`,
	} {
		assert.ErrorIs(t, l.Hear(bob, fmt.Appendf(nil, `{"issuer":%q,%s}`, alice, members)), fault.RequestInvalid, members)
		_, err := l.Learn(bob, fmt.Appendf(nil, `{"revocations":[{"by":%q,%s}]}`, bob, members))
		assert.Error(t, err, members)
	}
	assert.ErrorIs(t, l.Hear(identity.AIP{}, notice(0, alice)), fault.RequestInvalid)
	assert.Zero(t, l.table.Len())
}

// Whatever an outsider sends, it revokes nothing and leaves our feed readable.
func FuzzOutsider(f *testing.F) {
	f.Add(notice(0, alice))
	f.Add(pageOf(Entry{hopID(0), alice, expiry}, Entry{hopID(1), bob, expiry}))
	l, token := open(f, alice), chain(0, alice, bob)
	f.Fuzz(func(t *testing.T, data []byte) {
		require.NotErrorIs(t, l.Hear(eve, data), fault.StoreUnavailable)
		_, err := l.Learn(eve, data)
		require.NotErrorIs(t, err, fault.StoreUnavailable)
		require.NoError(t, l.Check(token))
		must(l.Page(0))
	})
}
