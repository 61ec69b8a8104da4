// Package connlimit limits the connections, memory and disk that unauthenticated callers can use.
//
// Start with [Limiter]. A [Tracker] applies limiters to the connections of one listener.
package connlimit

import (
	"container/list"
	"fmt"
	"sync"
	"sync/atomic"
)

var evictions atomic.Uint64

// Evictions returns how many slots the limiters of this process have evicted.
func Evictions() uint64 { return evictions.Load() }

// A Limit is a maximum number of things. Name says what they are, in the plural.
type Limit struct {
	Max  int
	Name string
}

func (l Limit) String() string { return fmt.Sprintf("%d %s", l.Max, l.Name) }

// A Limiter hands out a limited number of slots. It never refuses a new caller, which may be a peer that has
// not authenticated yet. When it is full, it evicts the oldest slot of the source that has the most, so a flood
// displaces only itself. It is safe for concurrent use.
type Limiter struct {
	total, perSource Limit

	mu      sync.Mutex
	slots   list.List // oldest first
	sources map[string]*source
	bytes   int64
}

type source struct {
	name         string
	slots, bytes int64
}

// A Slot is one thing that a Limiter counts, such as a connection or a request body.
type Slot struct {
	limiter *Limiter
	evict   func(limit string)
	source  *source
	element *list.Element // nil after release or eviction
	bytes   int64
}

// New returns a limiter with that many slots. The name says what they stand for, in the plural.
func New(slots int, name string) *Limiter {
	return NewPerSource(Limit{slots, name}, Limit{slots, name})
}

// NewPerSource returns a limiter that also limits the slots of each source.
func NewPerSource(total, perSource Limit) *Limiter {
	return &Limiter{total: total, perSource: perSource, sources: map[string]*source{}}
}

// Acquire returns a slot for a source, such as an IP address. If the slot is evicted later, evict is called once
// with a description of the limit. It must not block, and it may be called just after [Slot.Release].
func (l *Limiter) Acquire(from string, evict func(limit string)) *Slot {
	l.mu.Lock()
	var victim *Slot
	exceeded := l.total
	if own := l.sources[from]; own != nil && own.slots >= int64(l.perSource.Max) {
		exceeded, victim = l.perSource, l.removeHighest(func(s *Slot) (int64, bool) { return 0, s.source == own })
	} else if l.slots.Len() >= l.total.Max {
		victim = l.removeHighest(func(s *Slot) (int64, bool) { return s.source.slots, true })
	}
	if l.sources[from] == nil {
		l.sources[from] = &source{name: from}
	}
	s := &Slot{limiter: l, evict: evict, source: l.sources[from]}
	s.source.slots++
	s.element = l.slots.PushBack(s)
	l.mu.Unlock()
	if victim != nil {
		victim.evict(exceeded.String())
	}
	return s
}

// Hold records how many bytes s holds now, and evicts slots until all of them together hold at most limit.
// A slot within its equal share of the limit is never evicted. s itself may be.
func (s *Slot) Hold(bytes, limit int64) {
	l := s.limiter
	l.mu.Lock()
	if s.element != nil {
		s.setBytes(bytes)
	}
	var victims []*Slot
	for l.bytes > limit {
		share := limit / int64(l.slots.Len())
		victims = append(victims, l.removeHighest(func(s *Slot) (int64, bool) { return s.source.bytes, s.bytes > share }))
	}
	l.mu.Unlock()
	for _, victim := range victims {
		victim.evict(fmt.Sprintf("%.4g MiB for %s", float64(limit)/(1<<20), l.total.Name))
	}
}

// Release frees the slot. It does nothing if s is nil or already free.
func (s *Slot) Release() {
	if s != nil {
		s.limiter.mu.Lock()
		defer s.limiter.mu.Unlock()
		s.remove()
	}
}

func (s *Slot) remove() {
	if s.element == nil {
		return
	}
	s.setBytes(0)
	s.limiter.slots.Remove(s.element)
	s.element = nil
	s.source.slots--
	if s.source.slots == 0 {
		delete(s.limiter.sources, s.source.name)
	}
}

func (s *Slot) setBytes(bytes int64) {
	s.limiter.bytes += bytes - s.bytes
	s.source.bytes += bytes - s.bytes
	s.bytes = bytes
}

// removeHighest evicts the oldest of the eligible slots that have the highest score. There must be one.
func (l *Limiter) removeHighest(rate func(*Slot) (score int64, eligible bool)) (victim *Slot) {
	highest := int64(-1)
	for e := l.slots.Front(); e != nil; e = e.Next() {
		s := e.Value.(*Slot)
		if score, eligible := rate(s); eligible && score > highest {
			victim, highest = s, score
		}
	}
	victim.remove()
	evictions.Add(1)
	return victim
}
