// Package pending keeps the first half of a handshake or a challenge until the peer sends
// the second half. A single daemon uses a [Local] table, and replicas use a [Shared] one.
package pending

import (
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/replay"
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

// A Store keeps short-lived values that every replica can read and nobody else can write.
type Store interface {
	Put(name string, value []byte, life time.Duration) error
	// Get returns nil if there is no such value.
	Get(name string) ([]byte, error)
}

// A Shared table lets any replica finish an exchange. It needs all of its fields.
type Shared struct {
	Store Store
	Seen  replay.Claimer
	Now   func() time.Time
}

// An Exchange is the state of a handshake or a challenge that is half done.
type Exchange struct {
	Made      time.Time            `json:"made"`
	SessionID string               `json:"session_id,omitempty"`
	Handshake []byte               `json:"handshake,omitempty"`
	Challenge *handshake.Challenge `json:"challenge,omitempty"`
}

// A Finish ends an exchange, and reports whether it was the first to do so.
type Finish func() (first bool, err error)

func name(peer keys.PublicKey, nonce string) string { return peer.Thumbprint() + " " + nonce }

// Add stores an exchange under the nonce that the peer must send back.
func (s *Shared) Add(peer keys.PublicKey, nonce string, e Exchange) error {
	e.Made = s.Now()
	data, err := json.Marshal(e)
	if err != nil {
		return err
	}
	return s.Store.Put(name(peer, nonce), data, life)
}

// Find returns the zero Exchange if there is none. Finishing one writes a replay
// record, so an exchange cannot be finished twice even if Redis is restored from a backup.
func (s *Shared) Find(peer keys.PublicKey, nonce string) (e Exchange, _ Finish, _ error) {
	data, err := s.Store.Get(name(peer, nonce))
	if err != nil || json.Unmarshal(data, &e) != nil || s.Now().Sub(e.Made) > life {
		return Exchange{}, nil, err
	}
	return e, func() (bool, error) {
		err := s.Seen.Claim(replay.Entry{Owner: "pending", Value: nonce, Trusted: true, Made: e.Made, Until: e.Made.Add(life)})
		if errors.Is(err, fault.ReplayDetected) {
			return false, nil
		}
		return err == nil, err
	}, nil
}

// Finished reports whether the exchange with a nonce is known to have ended.
func (s *Shared) Finished(nonce string) bool { return s.Seen.Seen("pending", nonce) }
