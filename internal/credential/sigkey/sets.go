package sigkey

import (
	"context"
	"crypto/x509"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
)

const (
	// setLife is the longest that a withdrawn key goes on working.
	setLife     = 10 * time.Minute
	failureLife = 10 * time.Second
	// refetchEvery spaces the fetches that an unknown key can cause.
	refetchEvery = time.Minute
	// maxSets is for the signers that the operator names, and again for all others.
	maxSets = 512
	// strangersAtOnce bounds the fetches under way for those others.
	strangersAtOnce = 32
)

// keySets keeps the keys that signers publish. A key is looked up in its own
// source alone, since anyone can publish any kid.
type keySets struct {
	network fetch.Network
	now     func() time.Time
	// trust is the latest that a request brought, for a fetch to go by.
	trust atomic.Pointer[trust.Snapshot]
	slots chan struct{}

	adding           sync.Mutex
	named, strangers *cache.Cache[source, *cache.Expiring[fetched]]
}

// A document is what a source publishes: a key set, or for x509 a chain.
type document struct {
	keys  jwks.KeySet
	chain []*x509.Certificate
}

type fetched struct {
	*document
	err error
}

func newKeySets(network fetch.Network, now func() time.Time) *keySets {
	return &keySets{
		network: network, now: now, slots: make(chan struct{}, strangersAtOnce),
		named: cache.New[source, *cache.Expiring[fetched]](maxSets), strangers: cache.New[source, *cache.Expiring[fetched]](maxSets),
	}
}

// get returns a source's document, fetched anew if it is not the wanted one,
// and whether it is that now. Each fetch that a stranger asks for is counted.
func (s *keySets) get(ctx context.Context, q Query, from source, wanted func(*document) bool) (_ *document, found bool, _ error) {
	if s.trust.Load() != q.Trust {
		s.trust.Store(q.Trust)
	}
	values, named := s.strangers, from.isUsual() && q.Trust.NamesSigner(from.url)
	if named {
		values = s.named
	}
	var got fetched
	value, cached := values.Get(from)
	if cached {
		got, cached = value.Peek()
	}
	if !cached {
		if err := from.check(); err != nil {
			return nil, false, fault.InvalidKey.Errorf("%w", err)
		} else if !named && !q.MayFetch() {
			return nil, false, errBusy
		}
		value = s.add(values, from, named)
	}
	if got.err == nil { // Get would try a failure again, uncounted
		got = await(ctx, value)
	}
	found = got.err == nil && wanted(got.document)
	if got.err == nil && !found && cached && (named || q.MayFetch()) {
		value.Renew(ctx, refetchEvery)
		got = await(ctx, value)
		found = got.err == nil && wanted(got.document)
	}
	if _, coded := errors.AsType[*fault.Error](got.err); got.err != nil && !coded {
		got.err = fault.InvalidKey.Errorf("the keys of %.200q cannot be had: %w", from.url, got.err)
	}
	return got.document, found, got.err
}

func await(ctx context.Context, value *cache.Expiring[fetched]) fetched {
	got, err := value.Get(ctx)
	if err != nil {
		return fetched{err: err}
	}
	return got
}

var errBusy = fault.RateLimited.Errorf("too many signers that we do not know want their keys fetched")

func (s *keySets) add(values *cache.Cache[source, *cache.Expiring[fetched]], from source, named bool) *cache.Expiring[fetched] {
	s.adding.Lock()
	defer s.adding.Unlock()
	value, ok := values.Get(from)
	if !ok {
		value = cache.NewExpiring(s.now, func(now time.Time) (fetched, time.Time, error) {
			d, err := s.fetch(from, named, now)
			if err == nil {
				return fetched{document: d}, now.Add(setLife), nil
			} else if held, ok := value.Peek(); ok && held.err == nil || errors.Is(err, errBusy) {
				return fetched{}, now, err // what we hold serves out its time
			}
			return fetched{err: err}, s.now().Add(failureLife), nil
		})
		values.Put(from, value)
	}
	return value
}

// fetch lets a host be private only if the operator wrote it.
func (s *keySets) fetch(from source, named bool, now time.Time) (*document, error) {
	cfg := s.trust.Load().Config
	if cfg.Offline {
		return nil, errors.New("offline is set")
	}
	policy := cfg.FetchPolicy()
	if named {
		policy = cfg.FetchPolicy(from.url)
	} else {
		select {
		case s.slots <- struct{}{}:
			defer func() { <-s.slots }()
		default:
			return nil, errBusy
		}
	}
	return from.read(func(url string) ([]byte, error) { return s.network.Get(context.Background(), policy, url) }, cfg.Signatures.KeyHosts, now)
}
