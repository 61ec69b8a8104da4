package inbound

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// Parking keeps values where every replica finds them, and nobody else can make one.
type Parking interface {
	Put(name string, value []byte, life time.Duration) error
	// Get returns nil if there is none.
	Get(name string) ([]byte, error)
}

// present returns the trust that holds on all replicas, for a call that may
// bear a TCT which one of them issued a moment ago.
func (g *Gate) present(s *trust.Snapshot, req *Request) (*trust.Snapshot, error) {
	db := g.self.Store
	if !db.Shared() {
		return s, nil
	}
	catchUp := db.Fresh
	if tct, err := g.presentedTCT(req.Header); err == nil && tct != nil {
		// A sync that is under way has the TCT a moment before it puts a new peer in force.
		if record, known := g.self.Issued(tct.ID); !known || record.Source == "" && g.self.Holder(s, tct.ID, tct.Subject) == nil {
			catchUp = db.Sync
		}
	}
	err := catchUp()
	return g.self.Trust.Load(), err
}

// A half is the first part of an exchange that any replica may finish.
type half struct {
	Made      time.Time            `json:"made"`
	SessionID string               `json:"session_id,omitempty"`
	Handshake []byte               `json:"handshake,omitempty"`
	Challenge *handshake.Challenge `json:"challenge,omitempty"`
}

func halfName(peer keys.PublicKey, nonce string) string { return peer.Thumbprint() + " " + nonce }

func (g *Gate) park(peer keys.PublicKey, nonce string, h half) error {
	h.Made = g.self.Now()
	data, err := json.Marshal(h)
	if err != nil {
		return err
	}
	return g.Parking.Put(halfName(peer, nonce), data, pendingLife)
}

// unpark returns the zero half if there is none. Of all who call spend for one
// half, one succeeds: it is a replay record, so a restored Redis revives nothing.
func (g *Gate) unpark(peer keys.PublicKey, nonce string) (h half, spend func() (bool, error), err error) {
	data, err := g.Parking.Get(halfName(peer, nonce))
	if err != nil || json.Unmarshal(data, &h) != nil || g.self.Now().Sub(h.Made) > pendingLife {
		return half{}, nil, err
	}
	return h, func() (bool, error) {
		err := g.seen.Claim(replay.Entry{Owner: "pending", Value: nonce, Trusted: true, Made: h.Made, Until: h.Made.Add(pendingLife)})
		if errors.Is(err, fault.ReplayDetected) {
			return false, nil
		}
		return err == nil, err
	}, nil
}

func (g *Gate) keepChallenge(peer keys.PublicKey, c *handshake.Challenge) error {
	if g.Parking != nil {
		return g.park(peer, c.Nonce, half{Challenge: c})
	}
	g.challenges.add(peer, c)
	return nil
}

// findChallenge returns nil if there is none.
func (g *Gate) findChallenge(peer keys.PublicKey, nonce string) (_ *handshake.Challenge, spend func() (bool, error), _ error) {
	if g.Parking != nil {
		h, spend, err := g.unpark(peer, nonce)
		return h.Challenge, spend, err
	}
	c, _ := g.challenges.find(peer, func(c *handshake.Challenge) bool { return c.Nonce == nonce })
	return c, func() (bool, error) { return g.challenges.remove(peer, c), nil }, nil
}

func (h *responder) keep(peer keys.PublicKey, open *openHandshake) error {
	if h.gate.Parking == nil {
		h.open.add(peer, open)
		return nil
	}
	state, err := open.machine.Suspend()
	if err != nil {
		return err
	}
	return h.gate.park(peer, open.nonce, half{SessionID: open.sessionID, Handshake: state})
}

// find returns the handshake that a commit belongs to, or nil.
func (h *responder) find(ctx context.Context, sessionID string, commit *handshake.Envelope) (_ *openHandshake, spend func() (bool, error), _ error) {
	peer := commit.Sender.Key()
	if h.gate.Parking == nil {
		open, _ := h.open.find(peer, func(o *openHandshake) bool {
			return o.sessionID == sessionID || sessionID == "" && o.nonce == commit.NonceEcho
		})
		// Its machine ends once, even if it has been crowded out meanwhile.
		return open, func() (bool, error) { h.open.remove(peer, open); return true, nil }, nil
	}
	parked, spend, err := h.gate.unpark(peer, commit.NonceEcho)
	if parked.Handshake == nil || sessionID != "" && sessionID != parked.SessionID {
		return nil, nil, err
	}
	// Each copy would have a machine of its own, and each machine would sign.
	if h.seen.Seen("pending", commit.NonceEcho) {
		return nil, nil, nil
	}
	cfg, err := h.self.Current().Responding(ctx, commit.Version)
	if err != nil {
		return nil, nil, err
	}
	machine, err := handshake.Resume(cfg, parked.Handshake)
	if err != nil {
		return nil, nil, err
	}
	return &openHandshake{machine: machine}, spend, nil
}
