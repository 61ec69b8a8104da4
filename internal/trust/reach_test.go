package trust

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAHealthyPeerIsReachedBehindAnyNumberOfSilentOnes(t *testing.T) {
	for silent, wait := range map[int]time.Duration{32: 0, 10_000: 10_000 / reachAtOnce * reachHeadStart} {
		synctest.Test(t, func(t *testing.T) {
			var peers []string
			for i := range silent {
				peers = append(peers, strconv.Itoa(i))
			}
			start := time.Now()
			told, unreached := Reach(t.Context(), append(peers, "healthy"), func(ctx context.Context, peer string) error {
				if peer == "healthy" {
					assert.Equal(t, wait, time.Since(start)) // on the test's own clock
				} else {
					<-ctx.Done()
				}
				return ctx.Err()
			})
			assert.Equal(t, []string{"healthy"}, told)
			assert.Equal(t, peers, unreached)
		})
	}
}
