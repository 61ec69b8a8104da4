// Package pending keeps the first half of a handshake or a challenge until the peer sends
// the second half. A single daemon uses a [Local] table, and replicas use a [Shared] one.
package pending

import (
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/keys"
)

// life is how long a peer has for the second half.
const life = time.Minute

// A Local table is in memory. Each peer has its own share, and a peer that exceeds
// it loses only its own oldest entry. It is safe for concurrent use.
type Local[T comparable] struct {
	share int
	now   func() time.Time

	mu     sync.Mutex
	byPeer map[keys.PublicKey][]waiting[T]
}

type waiting[T comparable] struct {
	value   T
	expires time.Time
}

// NewLocal returns a table that holds up to share entries for each peer.
func NewLocal[T comparable](share int, now func() time.Time) *Local[T] {
	return &Local[T]{share: share, now: now, byPeer: map[keys.PublicKey][]waiting[T]{}}
}

// Add stores a value for a peer.
func (p *Local[T]) Add(peer keys.PublicKey, value T) {
	p.mu.Lock()
	defer p.mu.Unlock()
	list := p.byPeer[peer]
	p.byPeer[peer] = append(list[max(0, len(list)+1-p.share):], waiting[T]{value, p.now().Round(0).Add(life)})
}

// Find returns the peer's first unexpired value that matches.
func (p *Local[T]) Find(peer keys.PublicKey, match func(T) bool) (value T, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.byPeer[peer] {
		if match(w.value) && p.now().Before(w.expires) {
			return w.value, true
		}
	}
	return value, false
}

// Remove deletes a value and reports whether it was there, which is true for only one caller.
func (p *Local[T]) Remove(peer keys.PublicKey, value T) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.drop(peer, func(w waiting[T]) bool { return w.value == value })
}

// Sweep frees the entries that have expired.
func (p *Local[T]) Sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.now()
	for peer := range p.byPeer {
		p.drop(peer, func(w waiting[T]) bool { return now.After(w.expires) })
	}
}

func (p *Local[T]) drop(peer keys.PublicKey, match func(waiting[T]) bool) bool {
	before := len(p.byPeer[peer])
	list := slices.DeleteFunc(p.byPeer[peer], match)
	p.byPeer[peer] = list
	if len(list) == 0 {
		delete(p.byPeer, peer)
	}
	return len(list) < before
}
