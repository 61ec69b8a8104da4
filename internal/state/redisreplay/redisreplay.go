// Package redisreplay records accepted signatures in Redis, so that no replica accepts one again. Start with
// [Store.Claim]. epoch.go refuses the messages whose records Redis may have lost.
package redisreplay

import (
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
)

// Options are all required.
type Options struct {
	Redis *redisstore.Redis
	// DB remembers the epochs, to tell an emptied Redis from a new one.
	DB *store.DB
	// Strangers also takes the entries that are not trusted. Its caps keep them from filling Redis.
	Strangers replay.Claimer
	Now       func() time.Time
	// Skew is how far the clock of another replica may be behind ours.
	Skew func() time.Duration
	// MaxSkew is the largest value that the settings allow for Skew.
	MaxSkew time.Duration
}

// A Store is safe for concurrent use.
type Store struct {
	opts    Options
	history *history
}

// Open does not connect, so it succeeds while Redis is down.
func Open(o Options) (*Store, error) {
	history, err := openHistory(o.DB, o.Redis.String())
	return &Store{o, history}, err
}

var escape = strings.NewReplacer("%", "%25", ":", "%3A").Replace

// keyOf is the tenant profile's format. An entry without a tenant leaves that part empty.
func keyOf(e replay.Entry) string {
	return "replay:" + escape(e.Tenant) + ":" + escape(e.Owner) + ":" + escape(e.Value)
}

// Claim records e in one round trip, unless it was or may have been claimed
// before (fault.ReplayDetected) or Redis does not say (fault.StoreUnavailable).
func (s *Store) Claim(e replay.Entry) error {
	if e.Trusted {
		return s.claim(e)
	}
	if err := s.opts.Strangers.Claim(e); err != nil {
		return err
	}
	err := s.claim(e)
	if err != nil {
		s.opts.Strangers.Release(e)
	}
	return err
}

func (s *Store) claim(e replay.Entry) error {
	now := s.opts.Now()
	if e.Until.Unix() < now.Unix() {
		return fault.ReplayDetected.Errorf("the message is too old to be told from a replay")
	}
	until := e.Until.Add(s.opts.Skew())
	if longest := e.Made.Add(s.opts.MaxSkew + 2*time.Second); e.Elastic && until.Before(longest) {
		until = longest // clock_skew may be raised, on any replica
	}
	life := max(until.Sub(now)+time.Second-1, time.Second).Truncate(time.Second)
	first, epoch, err := s.opts.Redis.Mark(keyOf(e), life)
	if err != nil {
		return err
	} else if !first {
		return fault.ReplayDetected.Errorf("the message was seen before")
	}
	return s.history.admit(epoch, e, now)
}

// Seen reports whether a claim is known to be on record.
func (s *Store) Seen(owner, value string) bool {
	return s.opts.Redis.Marked(keyOf(replay.Entry{Owner: owner, Value: value}))
}

// Release undoes a successful Claim of e. The caller must have made that claim, and not acted on it.
func (s *Store) Release(e replay.Entry) {
	_ = s.opts.Redis.Unmark(keyOf(e)) // on failure the claim stands, which is safe
	if !e.Trusted {
		s.opts.Strangers.Release(e)
	}
}
