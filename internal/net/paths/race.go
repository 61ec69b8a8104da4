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
	// headStart, and four round trips, is what the path in use gets before the others are tried.
	headStart = 200 * time.Millisecond
	// grace is how long a request waits for a better path once it has one.
	grace = 100 * time.Millisecond
	// rttNoise is a difference in round trips that is not worth a move.
	rttNoise = 10 * time.Millisecond
	shunFor  = time.Minute
)

// A race connects a lane's paths, once for all who wait. It is decided as soon
// as it has a good path, and runs on in case a better one connects.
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

	// The rest belongs to run.
	results  chan result
	pending  []*entry
	best     *choice
	failures map[*entry]error
}

type result struct {
	*choice
	err error
}

// await joins the lane's race, or starts one.
func (s *Set) await(ctx context.Context, n need) (*choice, error) {
	s.mu.Lock()
	r := s.lanes[n].race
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

// review starts a race that nobody need wait for, unless the lane had one lately.
func (s *Set) review(n need, every time.Duration, now time.Time) (started bool) {
	l := &s.lanes[n]
	if l.reviewed.within(every, now) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if started = l.race == nil; started {
		s.start(n, true)
	}
	return started
}

// start needs the set's lock. A decided race that still runs has paths yet to
// hear from, so it goes on beside the new one.
func (s *Set) start(n need, review bool) *race {
	ctx, cancel := context.WithTimeout(context.Background(), raceTimeout)
	r := &race{
		set: s, need: n, cancel: cancel, decided: make(chan struct{}),
		results: make(chan result, len(s.entries)), failures: map[*entry]error{},
	}
	l := &s.lanes[n]
	l.race, s.races = r, append(s.races, r)
	if review {
		l.reviewed.set(s.now())
	}
	field := slices.DeleteFunc(slices.Concat(s.entries[s.first:], s.entries[:s.first]), func(e *entry) bool { return !e.meets(n) })
	go r.run(ctx, field, l.choice.Load(), review)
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

func (r *race) run(ctx context.Context, field []*entry, holder *choice, review bool) {
	defer r.finish(field)
	if holder != nil {
		r.enter(ctx, holder.entry)
		if r.collect(ctx, time.After(headStart+4*holder.rtt)); r.best != nil && !review {
			return
		}
	}
	r.set.lanes[r.need].reviewed.set(r.set.now())
	for _, e := range field {
		if (holder == nil || e != holder.entry) && (r.best == nil || !prefers(r.best.entry, e)) {
			r.enter(ctx, e)
		}
	}
	var impatient <-chan time.Time
	for len(r.pending) > 0 {
		if r.best != nil && !r.mayImprove() {
			r.decide()
		} else if r.best != nil && impatient == nil {
			impatient = time.After(grace + r.best.rtt)
		}
		if !r.collect(ctx, impatient) {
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
		r.set.rest(got.entry)
	case r.best == nil || r.beats(got.choice, r.best):
		got.heard.set(r.set.now())
		r.set.lanes[r.need].choice.Store(got.choice)
		got.choice, r.best = r.best, got.choice
		fallthrough
	default:
		if got.choice != nil {
			r.set.rest(got.entry)
		}
	}
	return true
}

// rest closes the connections of a path that no lane has chosen.
func (s *Set) rest(e *entry) {
	for i := range s.lanes {
		if c := s.lanes[i].choice.Load(); c != nil && c.entry == e {
			return
		}
	}
	e.CloseIdleConnections()
}

// prefers reports whether a is the HTTP/3 side of b's endpoint.
func prefers(a, b *entry) bool { return a.isHTTP3() && b.isTCP() && a.origin == b.origin }

// handicap orders paths before their speed does.
func (r *race) handicap(c *choice) int {
	switch {
	case c.shunned.within(shunFor, r.set.now()):
		return 2
	case c.kind == Libp2pRelayed:
		return 1
	}
	return 0
}

// beats reports whether late should take the place of early, which connected sooner.
func (r *race) beats(late, early *choice) bool {
	if l, e := r.handicap(late), r.handicap(early); l != e {
		return l < e
	}
	return prefers(late.entry, early.entry) || !prefers(early.entry, late.entry) && 2*late.rtt+rttNoise < early.rtt
}

func (r *race) mayImprove() bool {
	return r.handicap(r.best) > 0 || slices.ContainsFunc(r.pending, func(e *entry) bool { return prefers(e, r.best.entry) })
}

func (r *race) decide() {
	if !r.isDecided() {
		r.winner = r.best
		close(r.decided)
	}
}

func (r *race) finish(field []*entry) {
	s := r.set
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &s.lanes[r.need]
	if r.best == nil {
		r.err = r.failure(field)
		if old := l.choice.Load(); old != nil && l.race == r {
			s.drop(old, false)
		}
	}
	if l.race == r {
		l.race = nil
	}
	s.races = slices.DeleteFunc(s.races, func(other *race) bool { return other == r })
	r.decide()
	r.cancel()
}

// failure returns the error that says most: that another key answers, or that
// a server was refused, is worth more than the news that some endpoint is down.
func (r *race) failure(field []*entry) error {
	var worst error = fault.Unreachable.Errorf("the peer has no path that can carry this request")
	most := 0
	for _, e := range field {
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
