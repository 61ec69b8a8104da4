package keystore

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

// These limits are for all parties together, except maxWaitingEach.
const (
	challengesPerSecond, challengesBurst = 5, 10

	maxWaiting, maxWaitingEach = 16, 4
	maxChallengeWait           = 5 * time.Second
)

// A tpmQueue limits the signatures that are made for a single call, such as those for
// AITP's challenges, because another party decides how many there are. They go to the
// TPM one at a time, so a handshake or a renewal never waits for more than one of them.
type tpmQueue struct {
	turn chan struct{}
	pace *rate.Limiter

	mu      sync.Mutex
	total   int
	waiting map[string]int
}

func newTPMQueue() *tpmQueue {
	return &tpmQueue{
		turn: make(chan struct{}, 1), pace: rate.NewLimiter(challengesPerSecond, challengesBurst), waiting: map[string]int{},
	}
}

// SignQueued calls sign with the root key, to make one signature that a party has
// asked for. If the key is in a TPM, each party gets only a share of the queue.
func (k *Keys) SignQueued(party string, sign func(keys.Signer) (string, error)) (string, error) {
	if k.Kind != KindTPM {
		return sign(k.Root)
	}
	queue := k.queue
	if !queue.join(party) {
		return "", fault.RateLimited.Errorf("too many challenges wait for the TPM")
	}
	defer queue.leave(party)

	ctx, cancel := context.WithTimeout(context.Background(), maxChallengeWait)
	defer cancel()
	select {
	case queue.turn <- struct{}{}:
		defer func() { <-queue.turn }()
		if queue.pace.Wait(ctx) == nil {
			return sign(k.Root)
		}
	case <-ctx.Done():
	}
	return "", fault.RateLimited.Errorf("a challenge waited %s for the TPM", maxChallengeWait)
}

func (q *tpmQueue) join(party string) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.total == maxWaiting || q.waiting[party] == maxWaitingEach {
		return false
	}
	q.total++
	q.waiting[party]++
	return true
}

func (q *tpmQueue) leave(party string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total--
	q.waiting[party]--
	if q.waiting[party] == 0 {
		delete(q.waiting, party)
	}
}
