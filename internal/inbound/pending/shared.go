package pending

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/keys"
)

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
