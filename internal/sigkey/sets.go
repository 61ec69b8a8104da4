package sigkey

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/cache"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/fetch"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/jws"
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
	named, strangers *cache.Cache[source, *fresh.Value[fetched]]
}

type fetched struct {
	keys jws.KeySet
	err  error
}

func newKeySets(network fetch.Network, now func() time.Time) *keySets {
	return &keySets{
		network: network, now: now, slots: make(chan struct{}, strangersAtOnce),
		named: cache.New[source, *fresh.Value[fetched]](maxSets), strangers: cache.New[source, *fresh.Value[fetched]](maxSets),
	}
}

// get returns a source's keys, fetched anew if wanted finds none among them.
func (s *keySets) get(ctx context.Context, q Query, from source, wanted func(jws.KeySet) bool) (jws.KeySet, error) {
	if s.trust.Load() != q.Trust {
		s.trust.Store(q.Trust)
	}
	named := q.Trust.NamesSigner(from.url)
	value, err := s.value(from, named, q.MayFetch)
	if err != nil {
		return nil, err
	}
	_, cached := value.Peek()
	if !cached && !named && !q.MayFetch() {
		return nil, errBusy
	}
	got, err := value.Get(ctx)
	if err == nil && got.err == nil && !wanted(got.keys) && cached {
		value.Renew(ctx, refetchEvery)
		if got, err = value.Get(ctx); err == nil {
			wanted(got.keys)
		}
	}
	if err := errors.Join(err, got.err); err != nil {
		if _, coded := errors.AsType[*fault.Error](err); coded {
			return nil, err
		}
		return nil, fault.InvalidKey.Errorf("the keys of %.200q cannot be had: %w", from.url, err)
	}
	return got.keys, nil
}

var errBusy = fault.RateLimited.Errorf("too many signers that we do not know want their keys fetched")

func (s *keySets) value(from source, named bool, mayFetch func() bool) (*fresh.Value[fetched], error) {
	values := s.strangers
	if named {
		values = s.named
	}
	if value, ok := values.Get(from); ok {
		return value, nil
	}
	if err := from.check(); err != nil {
		return nil, fault.InvalidKey.Errorf("%w", err)
	}
	if !named && !mayFetch() {
		return nil, errBusy
	}
	s.adding.Lock()
	defer s.adding.Unlock()
	value, ok := values.Get(from)
	if !ok {
		value = fresh.New(s.now, func(now time.Time) (fetched, time.Time, error) {
			keys, err := s.fetch(from, named, now)
			if err == nil {
				return fetched{keys: keys}, now.Add(setLife), nil
			} else if held, ok := value.Peek(); ok && held.err == nil || errors.Is(err, errBusy) {
				return fetched{}, now, err // what we hold serves out its time
			}
			return fetched{err: err}, s.now().Add(failureLife), nil
		})
		values.Put(from, value)
	}
	return value, nil
}

// fetch lets a host be private only if the operator wrote it.
func (s *keySets) fetch(from source, named bool, now time.Time) (jws.KeySet, error) {
	cfg := s.trust.Load().Config
	if cfg.Offline {
		return nil, errors.New("offline is set")
	}
	policy := fetch.Policy{Roots: cfg.Roots, PrivateHosts: cfg.PrivateHosts}
	if named {
		policy.PrivateHosts = append(slices.Clip(policy.PrivateHosts), hostOf(from.url))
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
