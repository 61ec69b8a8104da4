package aip

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/revocation"
)

const (
	// feedLife is how often an issuer's list of revocations is read while its tokens are in use.
	feedLife = 10 * time.Second
	// feedWait is how long a call waits for that list. An issuer's tokens keep working while
	// it cannot be reached, which is why they should be short-lived.
	feedWait     = time.Second
	feedTimeout  = 30 * time.Second
	maxFeeds     = 16384
	maxFeedPages = 250
)

// Peers reaches other sidecars, over connections that prove who they are.
type Peers interface {
	// Get fetches a public document.
	Get(ctx context.Context, peer, target string) ([]byte, error)
	// Tell posts JSON to another parley, signed as its peer.
	Tell(ctx context.Context, peer, target string, body []byte) error
}

// A Revoker exchanges revocations with peers. It sends ours as notices, and reads
// theirs from the feed that each publishes. It is safe for concurrent use.
type Revoker struct {
	verifier *Verifier
	trust    *trust.Current
	peers    Peers
	list     *revocation.List
	outbox   *revocation.Outbox
	feeds    cache.Group[identity.AIP, struct{}]
}

// OpenRevoker reads the notices that have yet to be sent.
func OpenRevoker(db *store.DB, verifier *Verifier, list *revocation.List, peers Peers) (*Revoker, error) {
	outbox, err := revocation.OpenOutbox(db, list)
	return &Revoker{verifier, verifier.own.trust, peers, list, outbox, cache.NewGroup[identity.AIP, struct{}](maxFeeds, verifier.own.now)}, err
}

// Withdrawn reports which hop of a chain is revoked, or which of its keys was
// removed. With a context that has ended, it waits for no fetch.
func (r *Revoker) Withdrawn(ctx context.Context, snapshot *trust.Snapshot, chain *delegation.Chain) error {
	if err := r.verifier.checkSigners(ctx, chain); err != nil {
		return err
	}
	if issuer := snapshot.ByAIP(chain.Issuer()); issuer != nil && chain.Issuer() != r.verifier.own.id && len(issuer.Entry.Endpoints) > 0 {
		// Under steady use, the feed is read in the background and no call waits.
		_, _ = r.feeds.Of(issuer.AIP, (&feed{revoker: r, issuer: issuer.AIP}).refresh).Get(ctx)
	}
	return r.list.Check(chain)
}

// A Revoked is the result of revoking a token.
type Revoked struct {
	Chain *delegation.Chain
	// Published is false if we are only a verifier of the token.
	Published bool
	// Told and Unreached are the peers that have an endpoint.
	Told, Unreached []string
}

// Revoke revokes a token and all that derive from it. That applies here at once, and at
// each peer that can be told. [Revoker.RetryNotices] tells the other peers later.
func (r *Revoker) Revoke(ctx context.Context, text string) (*Revoked, error) {
	chain, err := r.verifier.Read(ctx, text)
	if err != nil {
		return nil, err
	}
	notice, err := r.list.Revoke(chain)
	if err != nil {
		return nil, err
	}
	r.trust.Recheck()
	result := &Revoked{Chain: chain, Published: notice != nil, Told: []string{}, Unreached: []string{}}
	if notice == nil {
		return result, nil
	}
	peers := r.trust.Load().Reachable()
	errOutbox := r.outbox.Add(notice.ID, peers)
	result.Told, result.Unreached = trust.Reach(ctx, peers, r.sendNotices)
	return result, cmp.Or(errOutbox, r.outbox.Save())
}

// RetryNotices sends missed notices to each peer whose next attempt is due.
func (r *Revoker) RetryNotices(ctx context.Context) error {
	snapshot := r.trust.Load()
	due := r.outbox.Due(func(name string) bool {
		peer := snapshot.ByName(name)
		return peer != nil && len(peer.Entry.Endpoints) > 0
	})
	trust.Reach(ctx, due, r.sendNotices)
	return r.outbox.Save()
}

func (r *Revoker) sendNotices(ctx context.Context, peer string) error {
	return r.outbox.Send(ctx, peer, func(ctx context.Context, notice []byte) error {
		return r.peers.Tell(ctx, peer, revocation.Path, notice)
	})
}

// A feed is how far we have read an issuer's revocations.
type feed struct {
	revoker *Revoker
	issuer  identity.AIP

	reading sync.Mutex
	after   int64
}

// refresh waits up to feedWait for the new pages. The reading then goes on in the background.
func (f *feed) refresh(now time.Time) (struct{}, time.Time, error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		if f.reading.TryLock() {
			defer f.reading.Unlock()
			f.readPages()
		}
	}()
	select {
	case <-done:
	case <-time.After(feedWait):
	}
	return struct{}{}, now.Add(feedLife), nil
}

// readPages stops at the first failure. The next refresh continues from there.
func (f *feed) readPages() {
	ctx, cancel := context.WithTimeout(context.Background(), feedTimeout)
	defer cancel()
	for range maxFeedPages {
		peer := f.revoker.trust.Load().ByAIP(f.issuer) // which may have been renamed or removed
		if peer == nil {
			return
		}
		data, err := f.revoker.peers.Get(ctx, peer.Entry.Name, fmt.Sprintf("%s?after=%d", revocation.Path, f.after))
		if err != nil {
			return
		}
		page, err := f.revoker.list.Learn(f.issuer, data)
		if err != nil {
			return
		}
		f.after = page.Next
		if !page.More {
			return
		}
	}
}
