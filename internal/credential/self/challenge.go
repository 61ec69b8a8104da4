package self

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/keys"
)

// For all peers together, where the root key is in a TPM.
const (
	challengesPerSecond, challengesBurst = 5, 10

	maxWaiting, maxWaitingEach = 16, 4
	maxChallengeWait           = 5 * time.Second
)

// challengeLine is where AITP's challenges wait for a TPM. Each costs
// signatures for a single call, and another party sets their pace. They enter
// the TPM's own queue one at a time, so no signature of a handshake or a
// renewal is behind more than one of them.
type challengeLine struct {
	turn chan struct{}
	pace *rate.Limiter

	mu      sync.Mutex
	total   int
	waiting map[string]int
}

func newChallengeLine() *challengeLine {
	return &challengeLine{
		turn: make(chan struct{}, 1), pace: rate.NewLimiter(challengesPerSecond, challengesBurst), waiting: map[string]int{},
	}
}

// SignChallenge lends sign the root key, to make or answer one challenge. No
// party gets more than a share of the places in line.
func (g *Generation) SignChallenge(party string, sign func(keys.Signer) (string, error)) (string, error) {
	if g.Kind != keystore.KindTPM {
		return sign(g.Root)
	}
	line := g.self.challenges
	if !line.join(party) {
		return "", fault.RateLimited.Errorf("too many challenges wait for the TPM")
	}
	defer line.leave(party)

	ctx, cancel := context.WithTimeout(context.Background(), maxChallengeWait)
	defer cancel()
	select {
	case line.turn <- struct{}{}:
		defer func() { <-line.turn }()
		if line.pace.Wait(ctx) == nil {
			return sign(g.Root)
		}
	case <-ctx.Done():
	}
	return "", fault.RateLimited.Errorf("a challenge waited %s for the TPM", maxChallengeWait)
}

func (l *challengeLine) join(party string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total == maxWaiting || l.waiting[party] == maxWaitingEach {
		return false
	}
	l.total++
	l.waiting[party]++
	return true
}

func (l *challengeLine) leave(party string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.waiting[party]--; l.waiting[party] == 0 {
		delete(l.waiting, party)
	}
}
