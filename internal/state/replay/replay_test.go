package replay

import (
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/base/fault"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDirVariable); dir != "" {
		claimUntilKilled(dir)
	}
	goleak.VerifyTestMain(m)
}

// A rig is a store whose clock and kernel the test steers.
type rig struct {
	*Store
	t     require.TestingT
	clock atomic.Int64
}

func newRig(tb testing.TB) *rig {
	tb.Helper()
	r := openRig(tb, tb.TempDir())
	tb.Cleanup(func() { _ = r.Close() })
	return r
}

func openRig(t require.TestingT, dir string) *rig {
	r := &rig{t: t}
	r.clock.Store(1_800_000_000)
	var err error
	r.Store, err = open(dir, r.time, "first boot")
	require.NoError(t, err)
	return r
}

func (r *rig) time() time.Time { return time.Unix(r.clock.Load(), 0) }

func (r *rig) pass(seconds int64) {
	r.clock.Add(seconds)
	r.sweep()
}

func (r *rig) entry(value string) Entry {
	return Entry{Owner: "alice", Value: value, Trusted: true, Made: r.time(), Until: r.time().Add(time.Minute)}
}

func (r *rig) claimed(value string) Entry {
	e := r.entry(value)
	require.NoError(r.t, r.Claim(e))
	return e
}

// crash stops the store and leaves its files as they are.
func (r *rig) crash() {
	close(r.stop)
	<-r.stopped
	r.closeOnce = func() error { return nil }
	for i := range r.shards {
		for _, t := range r.shards[i].tables {
			require.NoError(r.t, t.file.Close())
		}
	}
}

func (r *rig) reopen(boot string) error {
	s, err := open(r.dir, r.time, boot)
	if err == nil {
		r.Store = s
	}
	return err
}

func (r *rig) tablePaths() (paths []string) {
	files, err := listTables(r.dir)
	require.NoError(r.t, err)
	for _, f := range files {
		paths = append(paths, f.path())
	}
	return paths
}

func TestClaimOnce(t *testing.T) {
	r := newRig(t)
	assert.False(t, r.Seen("alice", "n"))
	e := r.claimed("n")
	assert.True(t, r.Seen("alice", "n"))
	require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)

	e.Until, e.Trusted = e.Until.Add(time.Hour), false
	require.ErrorIs(t, r.Claim(e), fault.ReplayDetected, "only owner and value identify an entry")
	e.Owner = "bob"
	require.NoError(t, r.Claim(e))
	e.Owner, e.Value = "alic", "en"
	require.NoError(t, r.Claim(e))

	e.Value, e.Until = "far", r.time().Add(maxLifetime+time.Second)
	require.ErrorIs(t, r.Claim(e), fault.RateLimited)
	require.ErrorIs(t, r.Claim(Entry{}), fault.ReplayDetected)
	require.NoError(t, r.Close())
	require.ErrorIs(t, r.Claim(r.entry("late")), fault.StoreUnavailable)
}

func TestOneOfManyClaimantsWins(t *testing.T) {
	r := newRig(t)
	var wins [2000]atomic.Int32
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			for i := range wins {
				if r.Claim(r.entry(strconv.Itoa(i))) == nil {
					wins[i].Add(1)
				}
			}
		})
	}
	for range 5 {
		r.pass(10)
	}
	group.Wait()
	for i := range wins {
		require.EqualValues(t, 1, wins[i].Load(), i)
	}
}

func TestExpiryLeavesNothing(t *testing.T) {
	r := newRig(t)
	for i := range 100 {
		r.claimed(strconv.Itoa(i))
	}
	r.pass(60)
	assert.True(t, r.Seen("alice", "0"), "Until itself is live")
	r.pass(8)
	assert.Empty(t, r.tablePaths())
	for i := range r.shards {
		assert.Empty(t, r.shards[i].tables)
	}
	before := r.state.Load()
	r.pass(60)
	assert.Same(t, before, r.state.Load(), "an idle store writes nothing")
	r.claimed("0")
}

func TestRelease(t *testing.T) {
	r := newRig(t)
	kept, released := r.claimed("kept"), r.claimed("released")
	for range 100 {
		r.Release(kept)
		require.NoError(t, r.Claim(kept))
	}
	r.Release(released)
	r.Release(r.entry("never claimed"))
	var size int64
	for _, path := range r.tablePaths() {
		info, err := os.Stat(path)
		require.NoError(t, err)
		size += info.Size()
	}
	assert.EqualValues(t, 4*recordSize, size)
	r.crash()
	require.NoError(t, r.reopen("first boot"))
	require.ErrorIs(t, r.Claim(kept), fault.ReplayDetected)
	require.NoError(t, r.Claim(released))
}

func TestCaps(t *testing.T) {
	r := newRig(t)
	r.limits = limits{trustedOwner: 800, stranger: 80, allStrangers: 400}
	var live []Entry
	flood := func(trusted bool, owner func(int) string) (accepted int, last error) {
		for i := range 3000 {
			e := r.entry(strconv.Itoa(i))
			e.Owner, e.Trusted = owner(i), trusted
			if last = r.Claim(e); last == nil {
				live = append(live, e)
				accepted++
			}
		}
		require.ErrorIs(t, last, fault.RateLimited)
		return accepted, last
	}
	accepted, err := flood(false, func(int) string { return "mallory" })
	assert.Equal(t, 80, accepted)
	require.ErrorContains(t, err, "80 live entries for one stranger")
	accepted, err = flood(false, strconv.Itoa)
	assert.Equal(t, 400-80, accepted)
	require.ErrorContains(t, err, "400 live entries for all strangers")
	for _, peer := range []string{"alice", "bob"} {
		accepted, err = flood(true, func(int) string { return peer })
		assert.Equal(t, 800, accepted)
		require.ErrorContains(t, err, "800 live entries for one trusted peer")
	}
	for _, e := range live {
		require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)
	}
	r.pass(68)
	accepted, _ = flood(false, strconv.Itoa)
	assert.Equal(t, 400, accepted)
}

func TestClockJumpsAheadAndComesBack(t *testing.T) {
	const year = 365 * 24 * 3600
	r := newRig(t)
	first := r.claimed("first")
	long := r.entry("long")
	long.Until = long.Until.Add(24 * time.Hour)
	require.NoError(t, r.Claim(long))
	r.pass(year)
	r.claimed("in the future")
	r.pass(100)
	require.Empty(t, r.tablePaths())
	require.NoError(t, r.Close())

	r.clock.Add(-year - 99)
	require.NoError(t, r.reopen("first boot"))
	require.ErrorIs(t, r.Claim(first), fault.ReplayDetected)
	require.ErrorIs(t, r.Claim(long), fault.ReplayDetected)
	r.claimed("fresh")
}

func TestRaisedLifetimeReadmitsNothing(t *testing.T) {
	r := newRig(t)
	e := r.entry("call")
	e.Elastic = true
	require.NoError(t, r.Claim(e))
	r.crash()
	require.NoError(t, r.reopen("first boot"))
	r.pass(100)
	require.Empty(t, r.tablePaths())

	e.Until = e.Made.Add(5 * time.Minute)
	require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)
	require.NoError(t, r.Close())
	require.NoError(t, r.reopen("first boot"))
	require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)

	e.Value, e.Elastic = "a message of the same age, with a fixed lifetime", false
	require.NoError(t, r.Claim(e))
	e.Value, e.Elastic, e.Made = "a call of an age at which none was forgotten", true, e.Made.Add(time.Second)
	require.NoError(t, r.Claim(e))
}

func TestNothingIsAcceptedTwice(t *testing.T) {
	r := newRig(t)
	rapid.Check(t, func(t *rapid.T) {
		r.t = t
		r.pass(100_000)
		var accepted []Entry
		for range 12 {
			switch rapid.IntRange(0, 9).Draw(t, "action") {
			case 0:
				r.crash()
				require.NoError(t, r.reopen("first boot"))
			case 1, 2:
				r.pass(rapid.Int64Range(-200, 200).Draw(t, "step"))
			default:
				e := r.entry(strconv.FormatInt(time.Now().UnixNano(), 10))
				e.Until = r.time().Add(time.Duration(rapid.IntRange(0, 300).Draw(t, "lifetime")) * time.Second)
				e.Elastic = rapid.Bool().Draw(t, "elastic")
				if r.Claim(e) == nil {
					accepted = append(accepted, e)
				}
			}
			for _, e := range accepted {
				if e.Elastic {
					e.Until = e.Until.Add(time.Hour)
				}
				require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)
			}
		}
	})
}

func TestSpansForgetNothingAndStayFew(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var all spans
		var added []span
		for range 2 * maxSpans {
			from := rapid.Int64Range(0, 100_000).Draw(t, "from")
			added = append(added, span{from, from + rapid.Int64Range(0, 20).Draw(t, "length")})
			all = all.with(added[len(added)-1], 50_000)
		}
		require.LessOrEqual(t, len(all), maxSpans)
		for _, sp := range added {
			require.True(t, all.covers(sp))
		}
	})
}

// BenchmarkSustained claims 30,000 entries for each second of the store's
// clock. With -benchtime 3000000x it reaches its steady state.
func BenchmarkSustained(b *testing.B) {
	const rate = 30_000
	r := newRig(b)
	value := make([]byte, 0, 32)
	for i := int64(1); b.Loop(); i++ {
		if err := r.Claim(r.entry(string(strconv.AppendInt(value, i, 10)))); err != nil {
			b.Fatal(err)
		}
		if i%rate == 0 && r.clock.Add(1)%4 == 0 {
			r.sweep()
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds()/rate, "x-target")
	b.ReportMetric(heapMiB(), "MiB")
	r.pass(68)
	b.ReportMetric(heapMiB(), "idle-MiB")
}

func heapMiB() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc) / (1 << 20)
}
