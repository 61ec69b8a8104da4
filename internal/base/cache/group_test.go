package cache_test

import (
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/cache"
)

func TestGetOrAddCreatesOneValueForAll(t *testing.T) {
	c := cache.New[string, int64](1)
	var created atomic.Int64
	create := func() int64 { return created.Add(1) }
	var group sync.WaitGroup
	for range 20 {
		group.Go(func() { assert.EqualValues(t, 1, c.GetOrAdd("a", create)) })
	}
	group.Wait()

	assert.EqualValues(t, 2, c.GetOrAdd("b", create))
	_, kept := c.Get("a")
	assert.False(t, kept, "the limit holds")
}

func TestAGroupKeepsOneValueForEachKey(t *testing.T) {
	g := cache.NewGroup[string, string](2, time.Now)
	get := func(key, value string) string {
		got, err := g.Of(key, func(now time.Time) (string, time.Time, error) { return value, now.Add(time.Hour), nil }).Get(t.Context())
		require.NoError(t, err)
		return got
	}
	assert.Equal(t, "first", get("a", "first"))
	assert.Equal(t, "first", get("a", "second"))
	assert.Equal(t, "third", get("b", "third"))
	assert.Equal(t, "first", g.Last("a"))
	g.Clear()
	assert.Empty(t, g.Last("a"))
	assert.Equal(t, "fourth", get("a", "fourth"))
}

func TestRememberFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attempts, down := 0, true
		v := cache.NewExpiring(time.Now, func(now time.Time) (int, time.Time, error) {
			attempts++
			if down {
				return 0, now, cache.RememberFailure(io.EOF, 20*time.Second)
			}
			return attempts, now.Add(100 * time.Second), nil
		})
		after := func(d time.Duration) (int, error) {
			time.Sleep(d)
			defer synctest.Wait()
			return v.Get(t.Context())
		}
		assert.False(t, v.Settled())
		for _, d := range []time.Duration{0, 0, 19 * time.Second} {
			_, err := after(d)
			require.Same(t, io.EOF, err)
		}
		assert.Equal(t, 1, attempts)
		assert.True(t, v.Settled())
		_, ok := v.Peek()
		assert.False(t, ok, "a failure is not a value")

		down = false
		n, err := after(time.Second)
		require.NoError(t, err)
		assert.Equal(t, 2, n)

		down = true
		for _, d := range []time.Duration{60 * time.Second, 29 * time.Second} {
			n, err = after(d)
			require.NoError(t, err, "a failed renewal leaves the value in use")
			assert.Equal(t, 2, n)
		}
		_, err = after(time.Second)
		assert.Same(t, io.EOF, err)
	})
}
