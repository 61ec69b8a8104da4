package cache_test

import (
	"context"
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

// A source makes the values 1, 2, 3, each good for 100 seconds by a wall clock
// that jumps, as it does when a laptop wakes.
type source struct {
	*cache.Expiring[int64]
	seconds, made atomic.Int64
	failing       atomic.Bool
}

func withSource(t *testing.T, test func(*testing.T, *source)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := new(source)
		s.Expiring = cache.NewExpiring(func() time.Time { return time.Unix(s.seconds.Load(), 0) }, func(now time.Time) (int64, time.Time, error) {
			n := s.made.Add(1)
			time.Sleep(time.Second)
			if s.failing.Load() {
				return 0, time.Time{}, io.ErrUnexpectedEOF
			}
			return n, now.Add(100 * time.Second), nil
		})
		test(t, s)
	})
}

// at returns the value at a time, or 0 for an error, and lets a renewal finish.
func (s *source) at(seconds int64) int64 {
	s.seconds.Store(seconds)
	n, _ := s.Get(context.Background())
	time.Sleep(2 * time.Second)
	return n
}

func TestRenewal(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		assert.EqualValues(t, 1, s.at(0))
		assert.EqualValues(t, 1, s.at(49))
		assert.EqualValues(t, 1, s.at(50), "half its life: renewed in the background")
		assert.EqualValues(t, 2, s.at(51))
		assert.EqualValues(t, 3, s.at(140), "nine tenths: not handed out")
		assert.EqualValues(t, 4, s.at(10), "the clock was set back")
	})
}

func TestAFailedRenewalKeepsTheValueAndIsSpaced(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.at(0)
		s.failing.Store(true)
		for second := int64(50); second < 60; second++ {
			assert.EqualValues(t, 1, s.at(second))
		}
		assert.EqualValues(t, 3, s.made.Load())
		s.seconds.Store(90)
		_, err := s.Get(t.Context())
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
		s.failing.Store(false)
		assert.EqualValues(t, 5, s.at(90), "a failure is not remembered")
	})
}

func TestWaitersShareOneAttempt(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		impatient, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := s.Get(impatient)
		require.ErrorIs(t, err, context.Canceled)
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { assert.EqualValues(t, 1, s.at(0)) })
		}
		wg.Wait()
	})
}

func TestDiscardDropsOnlyTheRefusedValue(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.at(0)
		for range 3 {
			s.Discard(func(n int64) bool { return n == 1 })
			assert.EqualValues(t, 2, s.at(0))
		}
	})
}

func TestResetDisownsAnAttemptUnderWay(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		var wg sync.WaitGroup
		wg.Go(func() { s.at(0) })
		synctest.Wait()
		s.Reset()
		wg.Wait()
		_, kept := s.Peek()
		assert.False(t, kept)
		assert.EqualValues(t, 2, s.at(0))
	})
}

func TestARenewalFromBeforeAJumpOfTheClockIsNotHandedOut(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		require.EqualValues(t, 1, s.at(0))
		s.seconds.Store(60)
		_, err := s.Get(t.Context()) // begins the second value in the background
		require.NoError(t, err)
		assert.EqualValues(t, 3, s.at(1000))
	})
}
