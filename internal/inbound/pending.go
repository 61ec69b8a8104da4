package inbound

import (
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/keys"
)

// pendingLife is how long a peer has for the second half of an exchange.
const pendingLife = time.Minute

// pending holds exchanges that are half done. Each peer has its own share, and
// past that loses only its own oldest.
type pending[T comparable] struct {
	share int
	now   func() time.Time

	mu     sync.Mutex
	byPeer map[keys.PublicKey][]waiting[T]
}

type waiting[T comparable] struct {
	value   T
	expires time.Time
}

func newPending[T comparable](share int, now func() time.Time) *pending[T] {
	return &pending[T]{share: share, now: now, byPeer: map[keys.PublicKey][]waiting[T]{}}
}

func (p *pending[T]) add(peer keys.PublicKey, value T) {
	p.mu.Lock()
	defer p.mu.Unlock()
	list := p.byPeer[peer]
	p.byPeer[peer] = append(list[max(0, len(list)+1-p.share):], waiting[T]{value, p.now().Round(0).Add(pendingLife)})
}

func (p *pending[T]) find(peer keys.PublicKey, match func(T) bool) (value T, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.byPeer[peer] {
		if match(w.value) && p.now().Before(w.expires) {
			return w.value, true
		}
	}
	return value, false
}

// remove reports whether value was there, which is so for one caller only.
func (p *pending[T]) remove(peer keys.PublicKey, value T) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.drop(peer, func(w waiting[T]) bool { return w.value == value })
}

func (p *pending[T]) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.now()
	for peer := range p.byPeer {
		p.drop(peer, func(w waiting[T]) bool { return now.After(w.expires) })
	}
}

func (p *pending[T]) drop(peer keys.PublicKey, match func(waiting[T]) bool) bool {
	before := len(p.byPeer[peer])
	list := slices.DeleteFunc(p.byPeer[peer], match)
	if p.byPeer[peer] = list; len(list) == 0 {
		delete(p.byPeer, peer)
	}
	return len(list) < before
}
