package publish

import (
	"cmp"
	"context"
	"crypto/sha256"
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
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// keySetPath is the jku of our cards. It leaves /.well-known/jwks.json to the agent.
const keySetPath = "/.well-known/parley-jwks.json"

const (
	// maxInterfaceURL keeps the Manifest that lists them within a handshake message.
	maxInterfaceURL = 512
	// An agent whose card keeps changing must not keep a slow root key busy.
	cardSignaturesPerSecond = 0.5
	cardSignaturesBurst     = 32
	maxCardSignatures       = 1024
)

// CardOptions are what Cards needs.
type CardOptions struct {
	Keys   *keystore.Current
	Trust  *trust.Current
	Origin origin.Origin
	// Agent returns the connections to the upstream.
	Agent func(*config.Config) http.RoundTripper
	Log   audit.Recorder
	Now   func() time.Time
}

// Cards turns the agent's A2A cards into signed ones that lead through us. It is safe for concurrent use.
type Cards struct {
	CardOptions
	// Extended cards have their own rate and cache, so that they cannot displace the public ones.
	public, extended *cardSignatures

	mu sync.Mutex
	// sources were made for cfg and signer.
	sources []*cardSource
	cfg     *config.Config
	signer  *keystore.Keys
}

// NewCards returns Cards that have not yet asked the agent for anything.
func NewCards(opts CardOptions) *Cards {
	return &Cards{CardOptions: opts, public: newCardSignatures(opts.Now), extended: newCardSignatures(opts.Now)}
}

// Extended turns the agent's extended card into the one that a caller gets.
func (c *Cards) Extended(s *trust.Snapshot, card []byte) ([]byte, error) {
	published, _, err := c.publish(c.extended, s, card)
	return published, err
}

// publish returns the signed card and its interfaces.
func (c *Cards) publish(signatures *cardSignatures, s *trust.Snapshot, data []byte) ([]byte, []string, error) {
	card, err := a2a.ParseCard(data)
	if err != nil {
		return nil, nil, err
	}
	me, public := c.Keys.Load(), c.Origin.String()
	us := a2a.Publisher{AID: me.AID, AIP: me.AIP, ManifestURL: public + manifest.WellKnownPath, Open: true}
	err = card.MoveInterfaces(func(url string) string {
		target, route := publicTarget(s, url)
		if route == nil {
			return ""
		}
		us.Open = us.Open && route.Access == config.AccessOpen
		return public + target
	})
	if err == nil {
		err = card.Declare(us)
	}
	if err != nil {
		return nil, nil, err
	}
	signed, err := card.Sign(cardSigner{me.Root, signatures}, public+keySetPath)
	return signed, card.Interfaces(), err
}

// publicTarget returns where callers reach an interface, and the A2A route that
// guards it, or nil. An agent seldom knows the host that it is reached by, so
// only the path of its URL is used.
func publicTarget(s *trust.Snapshot, url string) (string, *config.Route) {
	o, target, err := origin.Split(url)
	if strings.HasPrefix(url, "/") {
		target, err = url, nil
	}
	if err != nil || len(target) > maxInterfaceURL || strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", nil
	}
	var candidates []string
	upstream := s.Config.Upstream
	if rest, ok := strings.CutPrefix(target, upstream.Prefix); ok && (rest == "" || rest[0] == '/' || rest[0] == '?') {
		candidates = append(candidates, "/"+strings.TrimPrefix(rest, "/"))
	}
	if o.IsZero() || o != upstream.Origin {
		candidates = append(candidates, target) // it may be public already
	}
	for _, target := range candidates {
		if route, err := s.Routes.Match(http.MethodPost, target); err == nil && route.Protocol == config.ProtocolA2A {
			return target, route
		}
	}
	return "", nil
}

// A cardSigner asks the root key once for each message.
type cardSigner struct {
	keys.Signer
	*cardSignatures
}

// cardSignatures are cached by the signed message, which names the key.
type cardSignatures struct {
	made *cache.Cache[[sha256.Size]byte, []byte]
	rate *ratelimit.Limiter
	// signing makes callers that need the same signature wait for the first of them.
	signing sync.Mutex
}

func newCardSignatures(now func() time.Time) *cardSignatures {
	return &cardSignatures{
		made: cache.New[[sha256.Size]byte, []byte](maxCardSignatures),
		rate: ratelimit.New(cardSignaturesPerSecond, cardSignaturesBurst, now),
	}
}

func (c cardSigner) Sign(message []byte) ([]byte, error) {
	sum := sha256.Sum256(message)
	if signature, ok := c.made.Get(sum); ok {
		return signature, nil
	}
	c.signing.Lock()
	defer c.signing.Unlock()
	if signature, ok := c.made.Get(sum); ok {
		return signature, nil
	} else if !c.rate.Allow("") {
		return nil, fault.RateLimited.Errorf("the agent's card changes faster than the root key may sign it")
	}
	signature, err := c.Signer.Sign(message)
	if err == nil {
		c.made.Put(sum, signature)
	}
	return signature, err
}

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
