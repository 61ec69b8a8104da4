package inbound

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
)

const (
	// A card is remembered, and so is a failure, so that strangers cannot load the agent.
	cardLife, cardFailureLife = 10 * time.Second, time.Second
	cardTimeout               = 5 * time.Second
	// manifestPatience is how long a handshake may wait for the agent's cards.
	manifestPatience = time.Second
)

// cards holds the public card of each A2A route. The zero value works.
type cards struct {
	mu      sync.Mutex
	cfg     *config.Config
	signer  *self.Generation
	sources []*cardSource
}

type cardSource struct {
	route *config.Route
	// base is the route's path, and "" for the root.
	base string
	card *cache.Expiring[cardOutcome]
	// interfaces are those of the last good card.
	interfaces atomic.Pointer[[]string]
}

type cardOutcome struct {
	body []byte
	err  error
}

// cardSources returns one source for each path that has an A2A route.
func (h *Handler) cardSources() []*cardSource {
	h.cards.mu.Lock()
	defer h.cards.mu.Unlock()
	s, signer := h.self.Trust.Load(), h.self.Current()
	if h.cards.cfg == s.Config && h.cards.signer == signer {
		return h.cards.sources
	}
	var sources []*cardSource
	for i, route := range s.Config.Routes {
		base := strings.TrimSuffix(route.Path, "/")
		if route.HasWildcard() {
			base = "" // it has no one path, so its card is at the root
		}
		if route.Protocol != config.ProtocolA2A || sourceAt(sources, base) != nil {
			continue
		}
		source := &cardSource{route: &s.Config.Routes[i], base: base}
		source.card = cache.NewExpiring(h.self.Now, func(time.Time) (cardOutcome, time.Time, error) {
			outcome, life := h.renewCard(s, source)
			return outcome, h.self.Now().Add(life), nil
		})
		sources = append(sources, source)
	}
	h.cards.cfg, h.cards.signer, h.cards.sources = s.Config, signer, sources
	return sources
}

func sourceAt(sources []*cardSource, base string) *cardSource {
	if i := slices.IndexFunc(sources, func(s *cardSource) bool { return s.base == base }); i >= 0 {
		return sources[i]
	}
	return nil
}

// cardDocument returns the card or key set at path, or nil. The first A2A route
// stands in for the root.
func (h *Handler) cardDocument(path string) document {
	base, isCard := a2a.CutCardPath(path)
	if !isCard && path != keySetPath {
		return nil
	}
	sources := h.cardSources()
	if len(sources) == 0 {
		return nil
	} else if !isCard {
		return asJSON(func(context.Context) ([]byte, error) { return a2a.KeySet(h.self.Current().Root.Public()), nil })
	}
	source := sourceAt(sources, base)
	if base == "" {
		source = cmp.Or(source, sources[0])
	} else if source == nil {
		return nil
	}
	return asJSON(func(ctx context.Context) ([]byte, error) {
		outcome, err := source.card.Get(ctx)
		return outcome.body, cmp.Or(err, outcome.err)
	})
}

// cardInterfaces returns the URLs in our public cards, as far as they are known.
func (h *Handler) cardInterfaces(ctx context.Context) (urls []string) {
	ctx, cancel := context.WithTimeout(ctx, manifestPatience)
	defer cancel()
	for _, source := range h.cardSources() {
		_, _ = source.card.Get(ctx) // a handshake does not depend on the agent
		if known := source.interfaces.Load(); known != nil {
			urls = append(urls, *known...)
		}
	}
	return urls
}

// renewCard logs a failure, since a stranger is not told its reason.
func (h *Handler) renewCard(s *trust.Snapshot, source *cardSource) (cardOutcome, time.Duration) {
	var body []byte
	var interfaces []string
	own, err := h.ownCard(s.Config, source)
	if err == nil {
		body, interfaces, err = h.gate.publishWith(h.gate.publicCards, s, own)
	}
	if err != nil {
		h.log.Record(audit.Entry{Event: audit.EventCall, Direction: audit.In, Method: http.MethodGet, Path: source.base + a2a.CardPath}, err)
		return cardOutcome{err: err}, cardFailureLife
	}
	source.interfaces.Store(&interfaces)
	return cardOutcome{body: body}, cardLife
}

// ownCard returns the route's file, or else the first card that the agent has
// under the route's path or at its root.
func (h *Handler) ownCard(cfg *config.Config, source *cardSource) ([]byte, error) {
	if source.route.CardJSON != nil {
		return source.route.CardJSON, nil
	} else if cfg.Upstream.Origin.IsZero() {
		return nil, fault.NoUpstream.Errorf("no upstream is configured, and the route names no card")
	}
	ctx, cancel := context.WithTimeout(context.Background(), cardTimeout)
	defer cancel()
	for _, base := range slices.Compact([]string{source.base, ""}) {
		for _, path := range []string{base + a2a.CardPath, base + a2a.OldCardPath} {
			// Without a version, an agent that speaks both describes both. One
			// that speaks only 1.x may refuse that.
			status, body, err := h.askAgent(ctx, cfg, path, "")
			if status == http.StatusBadRequest {
				status, body, err = h.askAgent(ctx, cfg, path, "1.0")
			}
			if err != nil {
				return nil, fault.UpstreamUnreachable.Errorf("%s: %w", cfg.Upstream, err)
			} else if status == http.StatusOK {
				return body, nil
			}
		}
	}
	return nil, fault.CardInvalid.Errorf("%s serves no card at %s; the route's `card` can name a file", cfg.Upstream, a2a.CardPath)
}

// askAgent sends nothing of a caller's, as the answer is for all of them.
func (h *Handler) askAgent(ctx context.Context, cfg *config.Config, path, version string) (int, []byte, error) {
	header := http.Header{"Accept": {"application/json"}}
	if version != "" {
		header.Set("A2a-Version", version)
	}
	target := cfg.Upstream.Prefix + (&url.URL{Path: path}).EscapedPath()
	req := &http.Request{Method: http.MethodGet, URL: cfg.Upstream.Origin.URL(target), Header: header}
	resp, err := h.agent.transport(cfg).RoundTrip(req.WithContext(ctx))
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, a2a.MaxCard+1))
	return resp.StatusCode, body, err
}
