package sigkey

import (
	"context"
	"crypto/x509"
	"errors"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
)

const (
	// setLife is the longest time for which a withdrawn key is still accepted.
	setLife = 10 * time.Minute
	// failureLife is how long a failed fetch is remembered.
	failureLife = 10 * time.Second
	// maxSets is the size of each of the two caches.
	maxSets = 512
	// maxUnknownFetches bounds the concurrent fetches for unknown signers.
	maxUnknownFetches = 32
)

var errBusy = fault.RateLimited.Errorf("too many signers that we do not know want their keys fetched")

// keySets caches the keys that signers publish. The signers that the operator has named
// have a cache of their own, so that unknown signers cannot evict their keys.
type keySets struct {
	network        fetch.Network
	named, unknown *jwks.Cache[source, *document]
}

// A document is what a source publishes: a key set, or for x509 a certificate chain.
type document struct {
	keys  jwks.KeySet
	chain []*x509.Certificate
}

func newKeySets(network fetch.Network, now func() time.Time) *keySets {
	// A host may have a private address only if the operator named the signer.
	loadNamed := func(current *trust.Snapshot, from source, now time.Time) (*document, time.Time, error) {
		return load(network, current.Config, from, now, from.url)
	}
	slots := make(chan struct{}, maxUnknownFetches)
	loadUnknown := func(current *trust.Snapshot, from source, now time.Time) (*document, time.Time, error) {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
			return load(network, current.Config, from, now)
		default:
			return nil, now, errBusy
		}
	}
	return &keySets{network, jwks.NewCache(maxSets, now, loadNamed), jwks.NewCache(maxSets, now, loadUnknown)}
}

// load fetches a source's document. Only the hosts of the written URLs, and those under private_hosts, may be private.
func load(network fetch.Network, cfg *config.Config, from source, now time.Time, written ...string) (*document, time.Time, error) {
	if cfg.Offline {
		return nil, now, cache.RememberFailure(errors.New("offline is set"), failureLife)
	}
	get := func(url string) ([]byte, error) {
		return network.Get(context.Background(), cfg.FetchPolicy(written...), url)
	}
	d, err := from.read(get, cfg.Signatures.KeyHosts, now)
	if err != nil {
		return nil, now, cache.RememberFailure(err, failureLife)
	}
	return d, now.Add(setLife), nil
}

// get is [jwks.Cache.Find] for a signer. Each fetch that an unknown signer asks for is rate-limited.
func (s *keySets) get(ctx context.Context, q Query, from source, wanted func(*document) bool) (*document, bool, error) {
	documents, named := s.unknown, from.isUsual() && q.Trust.NamesSigner(from.url)
	if named {
		documents = s.named
	}
	d, found, err := documents.Find(ctx, q.Trust, from, wanted, func() error {
		if err := from.check(); err != nil {
			return fault.InvalidKey.Errorf("%w", err)
		}
		if !named && !q.MayFetch() {
			return errBusy
		}
		return nil
	})
	if _, coded := errors.AsType[*fault.Error](err); err != nil && !coded {
		err = fault.InvalidKey.Errorf("the keys of %.200q cannot be had: %w", from.url, err)
	}
	return d, found, err
}
