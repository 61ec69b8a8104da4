package cache_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestRenewAheadOfTime(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		renewAt := func(seconds int64) int64 {
			s.seconds.Store(seconds)
			s.Renew(t.Context(), 10*time.Second)
			n, _ := s.Peek()
			return n
		}
		assert.EqualValues(t, 1, s.at(1000))
		assert.EqualValues(t, 2, renewAt(1000))
		assert.EqualValues(t, 2, renewAt(1009))
		assert.EqualValues(t, 3, renewAt(1010))
		assert.EqualValues(t, 4, renewAt(500), "the clock was set back")
		s.failing.Store(true)
		assert.EqualValues(t, 4, renewAt(510))
		assert.EqualValues(t, 5, s.made.Load())
	})
}
