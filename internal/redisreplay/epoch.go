package redisreplay

import (
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/store"
)

// A use says that entries were accepted in an epoch of a server. Replicas share
// these, so that each knows what any of them may have lost.
type use struct {
	Server string `json:"server"`
	Epoch  int64  `json:"epoch"`
	// Ahead is the latest time, in Unix seconds, of an entry that was dated after its arrival.
	Ahead int64 `json:"ahead,omitempty"`
}

func (u use) Key() string     { return fmt.Sprint(u.Epoch, " ", u.Server) }
func (use) Expiry() time.Time { return time.Unix(math.MaxInt32<<4, 0) }

// A history knows what Redis may have forgotten.
type history struct {
	server string
	uses   *store.Table[use]

	mu sync.Mutex
	// During epoch, entries made up to lostThrough may be replays. Zero is no epoch.
	epoch, lostThrough int64
}

func openHistory(db *store.DB, server string) (*history, error) {
	uses, err := store.OpenTable[use](db, "redis_epochs")
	if err != nil {
		return nil, err
	}
	h := &history{server: server, uses: uses}
	uses.OnChange(func([]use) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.epoch = 0
	})
	return h, nil
}

// admit refuses an entry if an earlier claim of it could have left no trace.
// It writes once in an epoch, and once a second while a signer's clock is ahead.
func (h *history) admit(epoch, made, now int64) error {
	if lost := h.lost(epoch); made <= lost {
		return fault.ReplayDetected.Errorf("Redis lost records, so a message made up to %s may be a replay",
			time.Unix(lost, 0).UTC().Format(time.RFC3339))
	}
	u := use{Server: h.server, Epoch: epoch}
	if made > now {
		u.Ahead = made
	}
	news := func(old use, found bool) bool { return !found || old.Ahead < u.Ahead }
	if !news(h.uses.Get(u.Key())) {
		return nil
	}
	_, err := h.uses.Update(u, news)
	return err
}

// lost is zero for a server that accepted nothing before this epoch.
func (h *history) lost(epoch int64) int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.epoch != epoch {
		h.epoch, h.lostThrough = epoch, 0
		for _, u := range h.uses.All() {
			if u.Server == h.server && u.Epoch != epoch {
				h.lostThrough = max(h.lostThrough, time.UnixMicro(epoch).Unix(), u.Ahead)
			}
		}
	}
	return h.lostThrough
}
