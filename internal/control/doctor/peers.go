package doctor

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/trust"
)

// maxNamed bounds the peers that each get a line.
const maxNamed = 20

type pinged struct {
	offset time.Duration
	err    error
}

// checkPeers also checks our clock, since it only has to agree with theirs.
func (e *examination) checkPeers(ctx context.Context) {
	var results sync.Map
	reached, unreached := trust.Reach(ctx, e.Trust.Reachable(), func(ctx context.Context, name string) error {
		var r pinged
		if peer := e.Trust.ByName(name); !peer.AID.IsZero() || peer.Entry.Issuer != "" {
			r.offset, r.err = e.Ping(ctx, name)
			results.Store(name, r)
		}
		return r.err
	})
	var worst time.Duration
	var errClock error
	compared, handshakes := 0, 0
	for i, name := range slices.Concat(unreached, reached) {
		value, tried := results.Load(name)
		r, _ := value.(pinged)
		if !tried {
			continue // this peer does not speak AITP
		}
		handshakes++
		if errors.Is(r.err, context.DeadlineExceeded) {
			r.err = fault.Unreachable.Errorf("no handshake in time").WithRemedy("Run `parley ping %s`.", name)
		}
		if errors.Is(r.err, fault.ClockDisagreement) {
			errClock = cmp.Or(errClock, r.err)
		} else if r.err == nil {
			worst, compared = max(worst, r.offset.Abs()), compared+1
		}
		if i < maxNamed {
			e.add("peer "+name, r.err, "shakes hands")
		}
	}
	var errPeers error
	if len(unreached) > 0 {
		errPeers = fault.Unreachable.Errorf("%d of %d peers failed the handshake", len(unreached), handshakes).
			WithRemedy("Run `parley ping NAME` for the cause, and `parley peer remove NAME` for a peer that is gone.")
	}
	e.add("peers", errPeers, "%d in all; a handshake was tried with %d, and none failed", e.Trust.Len(), handshakes)
	if compared == 0 {
		e.add("clock", errClock, "%s; no peer's was at hand to compare", e.Now().UTC().Format(time.RFC3339))
	} else {
		e.add("clock", errClock, "within %s of each peer that answered", max(worst, time.Second))
	}
}
