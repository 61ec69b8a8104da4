package inbound

import (
	"cmp"
	"crypto/rand"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

// For each peer. A challenge costs a signature by the root key.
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

// provePossession is AITP's challenge exchange, for a peer that presents its
// TCT without a signature. Each answer is good for one call.
func (g *Gate) provePossession(peer *trust.Peer, tct *handshake.TCT, req *Request) error {
	answer := req.Header.Get(field.PoPResponse)
	if answer == "" {
		return g.challenge(peer, tct, req.Source, peer.Entry.UnsafeBarePoP)
	}
	now := g.self.Now()
	response, err := handshake.ParsePoPResponse(answer, now)
	if err != nil {
		return err
	}
	if response.Bare && !peer.Entry.UnsafeBarePoP {
		return fault.PoPResponseInvalid.Errorf("%s answered in the bare form, and is not marked unsafe_bare_pop", peer.Entry.Name)
	}
	spent := fault.PoPChallengeInvalid.Errorf("%s answered a challenge that is unknown, used or expired", peer.Entry.Name)
	challenge, spend, err := g.findChallenge(tct.Subject.Key(), response.Nonce)
	if challenge == nil {
		return cmp.Or(err, error(spent))
	}
	if err := challenge.Verify(response, tct, now); err != nil {
		return err
	}
	if first, err := spend(); !first {
		return cmp.Or(err, error(spent))
	}
	return nil
}

func (g *Gate) challenge(peer *trust.Peer, tct *handshake.TCT, source string, bare bool) error {
	// Counted by source too, so that a thief of the TCT spends only its own share.
	party := peer.Entry.Name + " " + source
	if !g.challengeRate.allow(party) {
		return fault.RateLimited.Errorf("%s asks for more than %d challenges a second", peer.Entry.Name, challengesPerSecond)
	}
	now := g.self.Now()
	challenge, err := handshake.NewChallenge(tct, now, rand.Reader)
	if err != nil {
		return err
	}
	header := challenge.BareHeader()
	if !bare {
		header, err = g.self.Current().SignChallenge(party, func(root keys.Signer) (string, error) {
			return challenge.Header(root, now, rand.Reader)
		})
		if err != nil {
			return err
		}
	}
	if err := g.keepChallenge(tct.Subject.Key(), challenge); err != nil {
		return err
	}
	return &challengeError{fault.PoPRequired.Errorf("%s presented its TCT unsigned, and was challenged", peer.Entry.Name), header}
}
