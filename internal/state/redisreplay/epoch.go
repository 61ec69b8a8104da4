package redisreplay

import (
	"fmt"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
)

// pauseAfterLoss is how long nothing is accepted after Redis has lost records. In that time the replicas tell
// each other which epochs they have used. A call that is signed after the pause is accepted.
const pauseAfterLoss = time.Second

// An epochUse records that entries were accepted during one epoch of a server. Replicas share these records,
// so that each of them knows what Redis may have lost.
type epochUse struct {
	store.Lasting
	Server string `json:"server"`
	Epoch  int64  `json:"epoch"`
	// Strangers marks a separate record for untrusted callers, so that they cannot make peers wait.
	Strangers bool `json:"strangers,omitempty"`
	// Ahead is the latest time, in Unix seconds, of an entry that was dated after its arrival.
	Ahead int64 `json:"ahead,omitempty"`
}

func (u epochUse) Key() string { return fmt.Sprintf("%d %t %s", u.Epoch, u.Strangers, u.Server) }

// A history knows what Redis may have forgotten.
type history struct {
	server string
	uses   *store.Table[epochUse]

	mu   sync.Mutex
	loss loss
}

// A loss says that during epoch, entries made up to these Unix times may be replays. Both times are zero if
// the server accepted nothing before.
type loss struct{ epoch, trusted, strangers int64 }

func openHistory(db *store.DB, server string) (h *history, err error) {
	h = &history{server: server}
	h.uses, err = store.OpenTable(db, "redis_epochs", func([]epochUse) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.loss = loss{}
	})
	return h, err
}

// admit refuses an entry if an earlier claim of it could have left no trace.
// It writes once in an epoch, and once a second while a signer's clock is ahead.
func (h *history) admit(epoch int64, e replay.Entry, now time.Time) error {
	lost, made := h.lostThrough(epoch, e.Trusted), e.Made.Unix()
	if lost != 0 && now.Sub(time.UnixMicro(epoch)) < pauseAfterLoss {
		return fault.StoreUnavailable.Errorf("Redis has just lost records").WithRemedy("Try again in a second. If it goes on, give Redis more memory and `maxmemory-policy noeviction`.")
	} else if made <= lost {
		return fault.ReplayDetected.Errorf("Redis lost records, so a message made up to %s may be a replay",
			time.Unix(lost, 0).UTC().Format(time.RFC3339))
	}
	u := epochUse{Server: h.server, Epoch: epoch, Strangers: !e.Trusted}
	if made > now.Unix() {
		u.Ahead = made
	}
	isNew := func(old epochUse, found bool) bool { return !found || old.Ahead < u.Ahead }
	if !isNew(h.uses.Get(u.Key())) {
		return nil
	}
	_, err := h.uses.Update(u, isNew)
	return err
}

func (h *history) lostThrough(epoch int64, trusted bool) int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l := &h.loss; l.epoch != epoch {
		*l = loss{epoch: epoch}
		for _, u := range h.uses.All() {
			if u.Server != h.server || u.Epoch == epoch {
				continue
			}
			l.trusted = max(l.trusted, time.UnixMicro(epoch).Unix())
			if !u.Strangers {
				l.trusted = max(l.trusted, u.Ahead)
			}
			l.strangers = max(l.strangers, l.trusted, u.Ahead)
		}
	}
	if trusted {
		return h.loss.trusted
	}
	return h.loss.strangers
}
