package cache

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// retryAfter is the least time between two attempts to renew a value that still works.
const retryAfter = 5 * time.Second

// NoWaiting is a context that has already ended. With it, Get returns a value
// that is at hand, or starts to make one and returns an error without waiting.
var NoWaiting = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// A Maker makes a value and says when it expires. It must limit its own running time.
type Maker[T any] func(now time.Time) (T, time.Time, error)

// RememberFailure wraps a Maker's error so that Get returns it for a while, and a
// source that is down is not asked on every call. If an earlier value is still
// usable, it is served until it expires and the failure is not remembered.
func RememberFailure(err error, life time.Duration) error { return rememberedFailure{err, life} }

type rememberedFailure struct {
	error
	life time.Duration
}

// An Expiring holds one value that expires. The value is made on demand, once for
// all who wait, and made again in the background before it expires.
//
// Its age is judged by the wall clock at each use, and never by a timer, because
// timers stand still while a laptop sleeps. It is safe for concurrent use.
type Expiring[T any] struct {
	now  func() time.Time
	make Maker[T]

	current atomic.Pointer[attempt[T]]

	mu      sync.Mutex
	running *attempt[T]
	// lastTry is when the latest attempt began, and lastEarly is when Renew last began one.
	lastTry, lastEarly time.Time
}

type attempt[T any] struct {
	done  chan struct{}
	value T
	err   error
	// The value is renewed from half its life, and dropped at nine tenths, so
	// that nobody is handed one that expires on its way.
	made, renew, drop time.Time
}

// goodAt is false for a value from the future, which was made before the clock was set back.
func (a *attempt[T]) goodAt(now time.Time) bool {
	return now.Before(a.drop) && now.After(a.made.Add(-time.Second))
}

// NewExpiring returns an Expiring whose value has not been made yet.
func NewExpiring[T any](now func() time.Time, maker Maker[T]) *Expiring[T] {
	return &Expiring[T]{now: func() time.Time { return now().Round(0) }, make: maker}
}

// Get returns a usable value, and waits only if there is none. Giving up does
// not stop the work that others wait for.
func (v *Expiring[T]) Get(ctx context.Context) (T, error) {
	now := v.now()
	if a := v.usable(now); a != nil {
		if !now.Before(a.renew) {
			v.start(now)
		}
		return a.value, a.err
	}
	for retried := false; ; retried = true {
		a := v.start(now)
		select {
		case <-a.done:
		case <-ctx.Done():
			var zero T
			return zero, ctx.Err()
		}
		// The clock may have jumped since the attempt that we joined began, as it
		// does when a laptop wakes. A value that expires as it is made is never kept,
		// so making it again would not help.
		if retried || a.err != nil || a.goodAt(now) || !a.drop.After(a.made) {
			return a.value, a.err
		}
	}
}

// Peek returns the value if there is a usable one.
func (v *Expiring[T]) Peek() (value T, ok bool) {
	if a := v.usable(v.now()); a != nil && a.err == nil {
		return a.value, true
	}
	return value, false
}

// Settled reports whether Get would return at once, with a value or a remembered failure.
func (v *Expiring[T]) Settled() bool { return v.usable(v.now()) != nil }

func (v *Expiring[T]) usable(now time.Time) *attempt[T] {
	if a := v.current.Load(); a != nil && a.goodAt(now) {
		return a
	}
	return nil
}

// start returns the attempt to wait for, beginning one if it is due.
func (v *Expiring[T]) start(now time.Time) *attempt[T] {
	v.mu.Lock()
	defer v.mu.Unlock()
	if a := v.usable(now); a != nil && (now.Before(a.renew) || now.Sub(v.lastTry) < retryAfter) {
		return a
	}
	v.begin(now)
	return v.running
}

// begin is called with v.mu held.
func (v *Expiring[T]) begin(now time.Time) {
	if v.running == nil {
		v.running, v.lastTry = &attempt[T]{done: make(chan struct{}), made: now}, now
		go v.run(v.running)
	}
}

func (v *Expiring[T]) run(a *attempt[T]) {
	defer close(a.done)
	var expires time.Time
	a.value, expires, a.err = v.make(a.made)
	life := expires.Sub(a.made)
	a.renew, a.drop = a.made.Add(life/2), a.made.Add(life/10*9)
	keep := a.err == nil
	if failure, ok := a.err.(rememberedFailure); ok { //nolint:errorlint // only the Maker's own error counts
		_, hasValue := v.Peek()
		a.err, a.drop, keep = failure.error, v.now().Add(failure.life), !hasValue
		a.renew = a.drop
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	if v.running != a {
		return // Reset was called meanwhile, so the value may be out of date
	}
	v.running = nil
	if keep {
		v.current.Store(a)
	}
}

// Renew makes the value ahead of time, unless it did so within spacing, and
// waits for any attempt that is under way. The old value serves meanwhile.
func (v *Expiring[T]) Renew(ctx context.Context, spacing time.Duration) {
	v.mu.Lock()
	if now := v.now(); v.running == nil && now.Sub(v.lastEarly).Abs() >= spacing {
		v.lastEarly = now
		v.begin(now)
	}
	a := v.running
	v.mu.Unlock()
	if a != nil {
		select {
		case <-a.done:
		case <-ctx.Done():
		}
	}
}

// Reset forgets the value, because what it is made from has changed.
func (v *Expiring[T]) Reset() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.running = nil
	v.current.Store(nil)
}

// Discard forgets the value if it is the refused one. Many callers can report
// one refusal and cause a single renewal.
func (v *Expiring[T]) Discard(refused func(T) bool) {
	if a := v.current.Load(); a != nil && a.err == nil && refused(a.value) {
		v.current.CompareAndSwap(a, nil)
	}
}
