package inbound

import (
	"crypto/sha256"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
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
	// An agent whose card keeps changing must not take up a slow root key.
	cardSignaturesPerSecond = 0.5
	cardSignaturesBurst     = 32
	maxCardSignatures       = 1024
)

// publishCard turns the agent's extended card into the one that a caller gets.
func (g *Gate) publishCard(s *trust.Snapshot, card []byte) ([]byte, error) {
	published, _, err := g.publishWith(g.extendedCards, s, card)
	return published, err
}

// publishWith also returns the card's interfaces.
func (g *Gate) publishWith(signatures *cardSignatures, s *trust.Snapshot, data []byte) ([]byte, []string, error) {
	card, err := a2a.ParseCard(data)
	if err != nil {
		return nil, nil, err
	}
	me, public := g.self.Current(), g.self.Origin.String()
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
// its URL is believed for the path alone.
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

// cardSignatures are kept by their message, which names the key.
type cardSignatures struct {
	made *cache.Cache[[sha256.Size]byte, []byte]
	rate *limiter
	// signing has those who want one signature wait for the first of them.
	signing sync.Mutex
}

func newCardSignatures(now func() time.Time) *cardSignatures {
	return &cardSignatures{
		made: cache.New[[sha256.Size]byte, []byte](maxCardSignatures),
		rate: newLimiter(cardSignaturesPerSecond, cardSignaturesBurst, now),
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
	} else if !c.rate.allow("") {
		return nil, fault.RateLimited.Errorf("the agent's card changes faster than the root key may sign it")
	}
	signature, err := c.Signer.Sign(message)
	if err == nil {
		c.made.Put(sum, signature)
	}
	return signature, err
}
