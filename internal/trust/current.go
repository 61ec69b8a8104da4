package trust

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// Current holds the Snapshot in force, and ends the open calls that a new one
// no longer allows. It is safe for concurrent use.
type Current struct {
	snapshot atomic.Pointer[Snapshot]
	epoch    atomic.Uint64

	mu   sync.Mutex
	open map[*openCall]struct{}
}

type openCall struct {
	check func(*Snapshot) error
	end   context.CancelCauseFunc
}

// NewCurrent puts s in force.
func NewCurrent(s *Snapshot) *Current {
	c := &Current{open: map[*openCall]struct{}{}}
	c.snapshot.Store(s)
	return c
}

// Load returns the Snapshot in force.
func (c *Current) Load() *Snapshot { return c.snapshot.Load() }

// Store puts s in force.
func (c *Current) Store(s *Snapshot) {
	c.snapshot.Store(s)
	c.Recheck()
}

// An Epoch counts the moments at which trust may have changed, by a new Snapshot
// or by a revocation.
type Epoch uint64

// Epoch returns the current epoch. Take it before the look-ups that a decision rests on.
func (c *Current) Epoch() Epoch { return Epoch(c.epoch.Load()) }

// Watch returns a context that ends, with the error of check as its cause, once
// a call that was allowed in the epoch decided is no longer allowed. Call done
// when the call is over.
func (c *Current) Watch(ctx context.Context, decided Epoch, check func(*Snapshot) error) (_ context.Context, done func()) {
	ctx, end := context.WithCancelCause(ctx)
	call := &openCall{check, end}
	c.mu.Lock()
	c.open[call] = struct{}{}
	c.mu.Unlock()
	if c.Epoch() != decided {
		call.recheck(c.Load())
	}
	return ctx, func() {
		c.mu.Lock()
		delete(c.open, call)
		c.mu.Unlock()
		end(nil)
	}
}

// OpenCalls counts the calls that are being watched.
func (c *Current) OpenCalls() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.open)
}

// Recheck checks every open call again, and ends those whose peer or route has
// changed or whose credentials have been revoked or have expired.
func (c *Current) Recheck() {
	c.epoch.Add(1)
	c.mu.Lock()
	calls := slices.Collect(maps.Keys(c.open))
	c.mu.Unlock()
	for _, call := range calls {
		call.recheck(c.Load())
	}
}

func (call *openCall) recheck(s *Snapshot) {
	if err := call.check(s); err != nil {
		call.end(err)
	}
}

// Replicas keeps the trust in step with other daemons that share a Redis. Without
// Redis, its methods do nothing.
type Replicas interface {
	// Sync puts in force all that any replica had written when it was called.
	Sync() error
	// EnsureRecent calls Sync, unless one succeeded within the last second.
	EnsureRecent() error
	// CheckRecent fails if no Sync has succeeded for some seconds. It never waits.
	CheckRecent() error
}
