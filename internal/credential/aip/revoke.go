package aip

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/revocation"
)

const (
	// feedLife is how old our knowledge of an issuer that we can reach may be.
	feedLife = 10 * time.Second
	// feedWait is how long a call waits for an issuer. One that is away does not
	// stop its tokens from working, which is why they should be short-lived.
	feedWait     = time.Second
	feedTimeout  = 30 * time.Second
	maxFeeds     = 16384
	maxFeedPages = 250
)

// A Revoked says how far a revocation has come.
type Revoked struct {
	Chain *delegation.Chain
	// Published is false if we are only a verifier of the token.
	Published bool
	// Told and Unreached are the peers that have an endpoint.
	Told, Unreached []string
}

// Revoke cuts off a token and all that derive from it, here at once and at each
// peer that can be told. [Service.RetryNotices] tells the others later.
func (s *Service) Revoke(ctx context.Context, text string) (*Revoked, error) {
	chain, err := s.Read(ctx, text)
	if err != nil {
		return nil, err
	}
	notice, err := s.Revocations.Revoke(chain)
	if err != nil {
		return nil, err
	}
	s.self.Trust.Recheck()
	result := &Revoked{Chain: chain, Published: notice != nil, Told: []string{}, Unreached: []string{}}
	if notice == nil {
		return result, nil
	}
	peers := s.self.Trust.Load().Reachable()
	errOutbox := s.outbox.Add(notice.ID, peers)
	result.Told, result.Unreached = trust.Reach(ctx, peers, s.sendNotices)
	return result, cmp.Or(errOutbox, s.outbox.Save())
}

// RetryNotices tries once more each peer that has missed a notice, if it is time to.
func (s *Service) RetryNotices(ctx context.Context) error {
	snapshot := s.self.Trust.Load()
	due := s.outbox.Due(func(name string) bool {
		peer := snapshot.Named(name)
		return peer != nil && len(peer.Entry.Endpoints) > 0
	})
	trust.Reach(ctx, due, s.sendNotices)
	return s.outbox.Save()
}

func (s *Service) sendNotices(ctx context.Context, peer string) error {
	return s.outbox.Send(ctx, peer, func(ctx context.Context, notice []byte) error {
		return s.Peers.Tell(ctx, peer, revocation.Path, notice)
	})
}

// catchUp asks an issuer what it has revoked, if we have not asked lately.
// Under steady use that happens in the background.
func (s *Service) catchUp(ctx context.Context, issuer *trust.Peer) {
	if len(issuer.Entry.Endpoints) == 0 {
		return
	}
	feed, ok := s.feeds.Get(issuer.AIP.String())
	if !ok {
		feed = s.newFeed(issuer)
		s.feeds.Put(issuer.AIP.String(), feed)
	}
	_, _ = feed.Get(ctx)
}

func (s *Service) newFeed(issuer *trust.Peer) *cache.Expiring[struct{}] {
	var (
		reading sync.Mutex
		after   int64
	)
	read := func(done chan<- struct{}) {
		defer close(done)
		if !reading.TryLock() {
			return
		}
		defer reading.Unlock()
		ctx, cancel := context.WithTimeout(context.Background(), feedTimeout)
		defer cancel()
		for range maxFeedPages {
			page, err := s.readPage(ctx, issuer, after)
			if err != nil {
				return
			}
			if after = page.Next; !page.More {
				return
			}
		}
	}
	return cache.NewExpiring(s.self.Now, func(now time.Time) (struct{}, time.Time, error) {
		done := make(chan struct{})
		go read(done)
		select {
		case <-done:
		case <-time.After(feedWait):
		}
		return struct{}{}, now.Add(feedLife), nil
	})
}

func (s *Service) readPage(ctx context.Context, issuer *trust.Peer, after int64) (*revocation.Page, error) {
	// The peer may have been renamed since its feed began.
	peer := s.self.Trust.Load().Known(issuer.AIP)
	if peer == nil {
		return nil, fmt.Errorf("%s is no longer a peer", issuer.AIP)
	}
	data, err := s.Peers.Get(ctx, peer.Entry.Name, fmt.Sprintf("%s?after=%d", revocation.Path, after))
	if err != nil {
		return nil, err
	}
	return s.Revocations.Learn(issuer.AIP, data)
}
