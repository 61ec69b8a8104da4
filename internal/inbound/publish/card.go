package publish

import (
	"crypto/sha256"
	"net/http"
	"strings"
	"sync"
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
