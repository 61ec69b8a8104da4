package publish

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
)

const (
	// A card is cached, and so is a failure, so that unauthenticated callers cannot overload the agent.
	cardLife, cardFailureLife = 10 * time.Second, time.Second
	cardTimeout               = 5 * time.Second
	// manifestWait is how long a handshake may wait for the agent's cards.
	manifestWait = time.Second
)

// A cardSource is the public card of the A2A routes at one path.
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
func (c *Cards) cardSources() []*cardSource {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, signer := c.Trust.Load(), c.Keys.Load()
	if c.cfg == s.Config && c.signer == signer {
		return c.sources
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
		source.card = cache.NewExpiring(c.Now, func(time.Time) (cardOutcome, time.Time, error) {
			outcome, life := c.renewCard(s, source)
			return outcome, c.Now().Add(life), nil
		})
		sources = append(sources, source)
	}
	c.cfg, c.signer, c.sources = s.Config, signer, sources
	return sources
}

func sourceAt(sources []*cardSource, base string) *cardSource {
	if i := slices.IndexFunc(sources, func(s *cardSource) bool { return s.base == base }); i >= 0 {
		return sources[i]
	}
	return nil
}

// find returns the card or key set at path, or nil. The first A2A route
// stands in for the root.
func (c *Cards) find(path string) document {
	base, isCard := a2a.CutCardPath(path)
	if !isCard && path != keySetPath {
		return nil
	}
	sources := c.cardSources()
	if len(sources) == 0 {
		return nil
	} else if !isCard {
		return func(*http.Request, http.Header) ([]byte, error) { return a2a.KeySet(c.Keys.Load().Root.Public()), nil }
	}
	source := sourceAt(sources, base)
	if base == "" {
		source = cmp.Or(source, sources[0])
	} else if source == nil {
		return nil
	}
	return func(r *http.Request, _ http.Header) ([]byte, error) {
		outcome, err := source.card.Get(r.Context())
		return outcome.body, cmp.Or(err, outcome.err)
	}
}

// interfaces returns the URLs in our public cards, as far as they are known.
func (c *Cards) interfaces(ctx context.Context) (urls []string) {
	ctx, cancel := context.WithTimeout(ctx, manifestWait)
	defer cancel()
	for _, source := range c.cardSources() {
		_, _ = source.card.Get(ctx) // a handshake does not depend on the agent
		if known := source.interfaces.Load(); known != nil {
			urls = append(urls, *known...)
		}
	}
	return urls
}

// renewCard logs a failure, since the caller is not told its reason.
func (c *Cards) renewCard(s *trust.Snapshot, source *cardSource) (cardOutcome, time.Duration) {
	var body []byte
	var interfaces []string
	own, err := c.ownCard(s.Config, source)
	if err == nil {
		body, interfaces, err = c.publish(c.public, s, own)
	}
	if err != nil {
		c.Log.Record(audit.Entry{Event: audit.EventCall, Direction: audit.In, Method: http.MethodGet, Path: source.base + a2a.CardPath}, err)
		return cardOutcome{err: err}, cardFailureLife
	}
	source.interfaces.Store(&interfaces)
	return cardOutcome{body: body}, cardLife
}

// ownCard returns the route's file, or else the first card that the agent has
// under the route's path or at its root.
func (c *Cards) ownCard(cfg *config.Config, source *cardSource) ([]byte, error) {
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
			status, body, err := c.askAgent(ctx, cfg, path, "")
			if status == http.StatusBadRequest {
				status, body, err = c.askAgent(ctx, cfg, path, "1.0")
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
func (c *Cards) askAgent(ctx context.Context, cfg *config.Config, path, version string) (int, []byte, error) {
	header := http.Header{"Accept": {"application/json"}}
	if version != "" {
		header.Set("A2a-Version", version)
	}
	target := cfg.Upstream.Prefix + (&url.URL{Path: path}).EscapedPath()
	req := &http.Request{Method: http.MethodGet, URL: cfg.Upstream.Origin.URL(target), Header: header}
	resp, err := c.Agent(cfg).RoundTrip(req.WithContext(ctx))
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, a2a.MaxCard+1))
	return resp.StatusCode, body, err
}
