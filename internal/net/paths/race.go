package paths

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/rootcert"
)

const (
	raceTimeout = 15 * time.Second
	// headStart, plus four round trips, is how long the path in use has to answer before the others are tried.
	headStart = 200 * time.Millisecond
	// gracePeriod is how long a request that already has a path waits for a better one.
	gracePeriod = 100 * time.Millisecond
	// rttNoise is a difference in round trips that is not worth a move.
	rttNoise  = 10 * time.Millisecond
	demoteFor = time.Minute
)

// A race connects all the paths that satisfy a need, on behalf of every waiting request. It is decided as
// soon as a good path connects, and then continues in case a better one does.
type race struct {
	set    *Set
	need   need
	cancel context.CancelFunc

	// waiting and unwanted are guarded by the set's lock.
	waiting  int
	unwanted bool

	decided chan struct{}
	winner  *choice
	err     error

	// Only run uses the remaining fields.
	results  chan result
	pending  []*entry
	best     *choice
	failures map[*entry]error
}

type result struct {
	*choice
	err error
}

// await waits for the race for a need, and starts one if none is running.
func (s *Set) await(ctx context.Context, n need) (*choice, error) {
	s.mu.Lock()
	r := s.selections[n].race
	if r == nil || r.isDecided() || r.unwanted {
		r = s.start(n, false)
	}
	r.waiting++
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		r.waiting--
		r.endIfUnwanted()
	}()
	select {
	case <-r.decided:
		return r.winner, r.err
	case <-ctx.Done():
		return nil, fault.Unreachable.Errorf("no connection to %s: %w", s.anyOrigin(), context.Cause(ctx))
	}
}

// review starts a race in the background, unless one is running or has run within the given time.
func (s *Set) review(n need, every time.Duration, now time.Time) (started bool) {
	sel := &s.selections[n]
	if sel.reviewed.within(every, now) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if sel.race != nil {
		return false
	}
	s.start(n, true)
	return true
}

// start begins a race, beside any decided one that still waits for slow paths. The caller holds the set's lock.
func (s *Set) start(n need, review bool) *race {
	ctx, cancel := context.WithTimeout(context.Background(), raceTimeout)
	r := &race{
		set: s, need: n, cancel: cancel, decided: make(chan struct{}),
		results: make(chan result, len(s.entries)), failures: map[*entry]error{},
	}
	sel := &s.selections[n]
	sel.race, s.races = r, append(s.races, r)
	if review {
		sel.reviewed.set(s.now())
	}
	candidates := slices.DeleteFunc(slices.Concat(s.entries[s.first:], s.entries[:s.first]), func(e *entry) bool { return !e.satisfies(n) })
	go r.run(ctx, candidates, sel.choice.Load(), review)
	return r
}

func (r *race) endIfUnwanted() {
	if r.unwanted && r.waiting == 0 {
		r.cancel()
	}
}

func (r *race) isDecided() bool {
	select {
	case <-r.decided:
		return true
	default:
		return false
	}
}

func (r *race) run(ctx context.Context, candidates []*entry, current *choice, review bool) {
	defer r.finish(candidates)
	if current != nil {
		r.enter(ctx, current.entry)
		r.collect(ctx, time.After(headStart+4*current.rtt))
		if r.best != nil && !review {
			return
		}
	}
	r.set.selections[r.need].reviewed.set(r.set.now())
	for _, e := range candidates {
		if (current == nil || e != current.entry) && (r.best == nil || !prefers(r.best.entry, e)) {
			r.enter(ctx, e)
		}
	}
	var graceOver <-chan time.Time
	for len(r.pending) > 0 {
		if r.best != nil && !r.mayImprove() {
			r.decide()
		} else if r.best != nil && graceOver == nil {
			graceOver = time.After(gracePeriod + r.best.rtt)
		}
		if !r.collect(ctx, graceOver) {
			r.decide()
		}
	}
}

func (r *race) enter(ctx context.Context, e *entry) {
	r.pending = append(r.pending, e)
	go func() {
		kind, rtt, err := e.Connect(ctx)
		r.results <- result{&choice{entry: e, kind: kind, rtt: rtt}, err}
	}()
}

// collect takes the next result, or returns false at the timeout.
func (r *race) collect(ctx context.Context, timeout <-chan time.Time) bool {
	var got result
	select {
	case got = <-r.results:
	case <-timeout:
		return false
	}
	r.pending = slices.DeleteFunc(r.pending, func(e *entry) bool { return e == got.entry })
	switch {
	case got.err != nil:
		r.failures[got.entry] = got.err
	case ctx.Err() != nil:
		r.failures[got.entry] = fault.Unreachable.Errorf("%s: %w", got.origin, ctx.Err())
		r.set.closeIfUnused(got.entry)
	case r.best == nil || r.beats(got.choice, r.best):
		got.lastReply.set(r.set.now())
		r.set.selections[r.need].choice.Store(got.choice)
		if r.best != nil {
			r.set.closeIfUnused(r.best.entry)
		}
		r.best = got.choice
	default:
		r.set.closeIfUnused(got.entry)
	}
	return true
}

// closeIfUnused closes the idle connections of a path that is not chosen for any need.
func (s *Set) closeIfUnused(e *entry) {
	for i := range s.selections {
		if c := s.selections[i].choice.Load(); c != nil && c.entry == e {
			return
		}
	}
	e.CloseIdleConnections()
}

// prefers reports whether a is the HTTP/3 side of b's endpoint.
func prefers(a, b *entry) bool { return a.isHTTP3() && b.isTCP() && a.origin == b.origin }

// penalty ranks paths before speed does: a lower penalty always wins.
func (r *race) penalty(c *choice) int {
	switch {
	case c.demoted.within(demoteFor, r.set.now()):
		return 2
	case c.kind == Libp2pRelayed:
		return 1
	}
	return 0
}

// beats reports whether late should take the place of early, which connected sooner.
func (r *race) beats(late, early *choice) bool {
	if l, e := r.penalty(late), r.penalty(early); l != e {
		return l < e
	}
	return prefers(late.entry, early.entry) || !prefers(early.entry, late.entry) && 2*late.rtt+rttNoise < early.rtt
}

func (r *race) mayImprove() bool {
	return r.penalty(r.best) > 0 || slices.ContainsFunc(r.pending, func(e *entry) bool { return prefers(e, r.best.entry) })
}

func (r *race) decide() {
	if !r.isDecided() {
		r.winner = r.best
		close(r.decided)
	}
}

func (r *race) finish(candidates []*entry) {
	s := r.set
	s.mu.Lock()
	defer s.mu.Unlock()
	sel := &s.selections[r.need]
	if r.best == nil {
		r.err = r.failure(candidates)
		if old := sel.choice.Load(); old != nil && sel.race == r {
			s.drop(old, false)
		}
	}
	if sel.race == r {
		sel.race = nil
	}
	s.races = slices.DeleteFunc(s.races, func(other *race) bool { return other == r })
	r.decide()
	r.cancel()
}

// failure returns the most informative error: first that another key answered, then that a server failed
// verification, and last that an endpoint is down.
func (r *race) failure(candidates []*entry) error {
	var worst error = fault.Unreachable.Errorf("the peer has no path that can carry this request")
	most := 0
	for _, e := range candidates {
		err, worth := r.failures[e], 1
		if _, ok := errors.AsType[*rootcert.OtherKeyError](err); ok {
			worth = 3
		} else if !errors.Is(err, fault.Unreachable) {
			worth = 2
		}
		if err != nil && worth > most {
			worst, most = err, worth
		}
	}
	return worst
}
