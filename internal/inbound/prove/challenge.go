package prove

import (
	"cmp"
	"crypto/rand"
	"errors"
	"net/http"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/inbound/pending"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

// These limits are for each peer, because a challenge costs a signature by the root key.
const (
	maxChallenges       = 256
	challengesPerSecond = 100
)

// A challengeError refuses a call until it comes again with an answer.
type challengeError struct {
	error
	// Header is the value for x-aitp-pop-challenge.
	Header string
}

func (e *challengeError) Unwrap() error { return e.error }

// Challenges runs AITP's challenge exchange, for a peer that presents its TCT without
// a signature. It is safe for concurrent use.
type Challenges struct {
	keys   *keystore.Current
	now    func() time.Time
	rate   *ratelimit.Limiter
	local  *pending.Local[*handshake.Challenge]
	shared *pending.Shared
}

// NewChallenges keeps open challenges in shared, or in memory if that is nil.
func NewChallenges(own *keystore.Current, shared *pending.Shared, now func() time.Time) *Challenges {
	return &Challenges{own, now, ratelimit.New(challengesPerSecond, maxChallenges, now), pending.NewLocal[*handshake.Challenge](maxChallenges, now), shared}
}

// Sweep frees the challenges that have expired.
func (c *Challenges) Sweep() { c.local.Sweep() }

// Verify checks a request's answer to a challenge, and refuses a request that has none
// with a new challenge. Each answer is good for one call.
func (c *Challenges) Verify(peer *trust.Peer, tct *handshake.TCT, req *Request) error {
	answer := req.Header.Get(field.PoPResponse)
	if answer == "" {
		return c.Refuse(peer, tct, req.Source, peer.Entry.UnsafeBarePoP)
	}
	now := c.now()
	response, err := handshake.ParsePoPResponse(answer, now)
	if err != nil {
		return err
	}
	if response.Bare && !peer.Entry.UnsafeBarePoP {
		return fault.PoPResponseInvalid.Errorf("%s answered in the bare form, and is not marked unsafe_bare_pop", peer.Entry.Name)
	}
	spent := fault.PoPChallengeInvalid.Errorf("%s answered a challenge that is unknown, used or expired", peer.Entry.Name)
	challenge, finish, err := c.find(tct.Subject.Key(), response.Nonce)
	if challenge == nil {
		return cmp.Or(err, error(spent))
	}
	if err := challenge.Verify(response, tct, now); err != nil {
		return err
	}
	if first, err := finish(); !first {
		return cmp.Or(err, error(spent))
	}
	return nil
}

// Refuse returns the error that carries a new challenge. A bare challenge is not signed.
func (c *Challenges) Refuse(peer *trust.Peer, tct *handshake.TCT, source string, bare bool) error {
	// The rate is also counted by source, so that someone who stole the TCT cannot use up the peer's share.
	party := peer.Entry.Name + " " + source
	if !c.rate.Allow(party) {
		return fault.RateLimited.Errorf("%s asks for more than %d challenges a second", peer.Entry.Name, challengesPerSecond)
	}
	now := c.now()
	challenge, err := handshake.NewChallenge(tct, now, rand.Reader)
	if err != nil {
		return err
	}
	header := challenge.BareHeader()
	if !bare {
		header, err = c.keys.Load().SignQueued(party, func(root keys.Signer) (string, error) {
			return challenge.Header(root, now, rand.Reader)
		})
		if err != nil {
			return err
		}
	}
	if c.shared == nil {
		c.local.Add(tct.Subject.Key(), challenge)
	} else if err := c.shared.Add(tct.Subject.Key(), challenge.Nonce, pending.Exchange{Challenge: challenge}); err != nil {
		return err
	}
	return &challengeError{fault.PoPRequired.Errorf("%s presented its TCT unsigned, and was challenged", peer.Entry.Name), header}
}

// find returns nil if no such challenge is open.
func (c *Challenges) find(peer keys.PublicKey, nonce string) (*handshake.Challenge, pending.Finish, error) {
	if c.shared != nil {
		open, finish, err := c.shared.Find(peer, nonce)
		return open.Challenge, finish, err
	}
	open, _ := c.local.Find(peer, func(open *handshake.Challenge) bool { return open.Nonce == nonce })
	return open, func() (bool, error) { return c.local.Remove(peer, open), nil }, nil
}

// AddChallenge puts the challenge that a refusal carries, if any, in a reply's header.
func AddChallenge(reply http.Header, refusal error) {
	if challenge, ok := errors.AsType[*challengeError](refusal); ok {
		reply.Set(field.PoPChallenge, challenge.Header)
	}
}
