// Package connlimit bounds what strangers hold: connections, memory and disk.
//
// A full [Crowd] never turns a newcomer away, since that may be a peer which
// has yet to prove itself. It drops the oldest member of the source that has
// most, so that a flood displaces only itself.
package connlimit

import (
	"container/list"
	"fmt"
	"sync"
	"sync/atomic"
)

// evictions is one count for the process, as its memory is one.
var evictions atomic.Uint64

// Evictions returns how many members of any crowd have had to make room.
func Evictions() uint64 { return evictions.Load() }

// A Crowd is safe for concurrent use.
type Crowd struct {
	what string
	most int

	mu      sync.Mutex
	members list.List // oldest first
	sources map[string]*source
	bytes   int64
}

type source struct {
	name           string
	members, bytes int64
}

// A Member is a place in a crowd.
type Member struct {
	crowd  *Crowd
	evict  func(limit string)
	source *source
	place  *list.Element // nil once it has left
	bytes  int64
}

// New returns a crowd of at most so many members. What names them, in the plural.
func New(most int, what string) *Crowd {
	return &Crowd{what: what, most: most, sources: map[string]*source{}}
}

// Join adds a member. If it has to make room later, evict is called once, with
// the limit in words. That must not block, and may come just after Leave.
func (c *Crowd) Join(from string, evict func(limit string)) *Member {
	c.mu.Lock()
	var oldest *Member
	if c.members.Len() >= c.most {
		oldest = c.greediest(func(m *Member) int64 { return m.source.members })
		oldest.leave()
	}
	s := c.sources[from]
	if s == nil {
		s = &source{name: from}
		c.sources[from] = s
	}
	s.members++
	m := &Member{crowd: c, evict: evict, source: s}
	m.place = c.members.PushBack(m)
	c.mu.Unlock()
	if oldest != nil {
		evictions.Add(1)
		oldest.evict(fmt.Sprintf("%d %s", c.most, c.what))
	}
	return m
}

// Hold states how many bytes m holds now, and evicts until all hold no more
// than limit together. It spares those within an equal share, and may not spare m.
func (m *Member) Hold(bytes, limit int64) {
	c := m.crowd
	c.mu.Lock()
	if m.place != nil {
		m.weigh(bytes)
	}
	var evicted []*Member
	for c.bytes > limit {
		share := limit / int64(c.members.Len())
		heavy := c.greediest(func(m *Member) int64 {
			if m.bytes <= share {
				return 0
			}
			return m.source.bytes
		})
		heavy.leave()
		evicted = append(evicted, heavy)
	}
	c.mu.Unlock()
	for _, heavy := range evicted {
		evictions.Add(1)
		heavy.evict(fmt.Sprintf("%.4g MiB for %s", float64(limit)/(1<<20), c.what))
	}
}

// Leave frees m's place, if it has one. A nil Member has none.
func (m *Member) Leave() {
	if m != nil {
		m.crowd.mu.Lock()
		defer m.crowd.mu.Unlock()
		m.leave()
	}
}

func (m *Member) leave() {
	if m.place == nil {
		return
	}
	m.weigh(0)
	m.crowd.members.Remove(m.place)
	m.place = nil
	if m.source.members--; m.source.members == 0 {
		delete(m.crowd.sources, m.source.name)
	}
}

func (m *Member) weigh(bytes int64) {
	m.crowd.bytes += bytes - m.bytes
	m.source.bytes += bytes - m.bytes
	m.bytes = bytes
}

// greediest returns the oldest of the members that have the highest score.
func (c *Crowd) greediest(score func(*Member) int64) (found *Member) {
	highest := int64(-1)
	for e := c.members.Front(); e != nil; e = e.Next() {
		m := e.Value.(*Member)
		if s := score(m); s > highest {
			found, highest = m, s
		}
	}
	return found
}
