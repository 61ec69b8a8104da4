package service

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
)

const (
	// renewalProofLife is for the jkt-jwt that asks for a token.
	renewalProofLife = 5 * time.Minute
	// Each attempt costs a signature by the root key, so we wait after a failure.
	// The wait is short if a call needs the token, and longer if none does.
	callersRetryAfter, idleRetryAfter = 2 * time.Second, 30 * time.Second
)

// A provider keeps our agent token from one endpoint. The token's key is never
// stored, so a restart asks for another.
type provider struct {
	client   *Client
	endpoint config.Endpoint
	token    *cache.Expiring[*keystore.RequestKey]
	// failed is the latest attempt, unless that succeeded.
	failed atomic.Pointer[failure]
}

type failure struct {
	err error
	at  time.Time
}

func (f *failure) within(d time.Duration, now time.Time) bool {
	return f != nil && now.Sub(f.at).Abs() < d
}

func (c *Client) provider(endpoint config.Endpoint) *provider {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.providers[endpoint]
	if p == nil {
		p = &provider{client: c, endpoint: endpoint}
		p.token = cache.NewExpiring(c.Now, p.renew)
		c.providers[endpoint] = p
	}
	return p
}

// RenewAgentTokens begins the renewals that are due, so that no call waits for
// one, and reports those that have failed.
func (c *Client) RenewAgentTokens() (err error) {
	var endpoints []config.Endpoint
	for _, service := range c.Trust.Load().Config.Services {
		if !service.Provider.IsZero() && !slices.Contains(endpoints, service.Provider) {
			endpoints = append(endpoints, service.Provider)
		}
	}
	c.mu.Lock()
	maps.DeleteFunc(c.providers, func(e config.Endpoint, _ *provider) bool { return !slices.Contains(endpoints, e) })
	c.mu.Unlock()
	for _, endpoint := range endpoints {
		p := c.provider(endpoint)
		failed := p.failed.Load()
		if !failed.within(idleRetryAfter, c.Now()) {
			_, _ = p.token.Get(cache.NoWaiting)
		}
		if failed != nil {
			err = errors.Join(err, failed.err)
		}
	}
	return err
}

func (p *provider) renew(now time.Time) (*keystore.RequestKey, time.Time, error) {
	if failed := p.failed.Load(); failed.within(callersRetryAfter, now) {
		return nil, now, failed.err
	}
	key, until, err := p.ask(now)
	if err != nil {
		err = fault.AgentTokenUnavailable.Errorf("%s: %s", p.endpoint, err)
		p.failed.Store(&failure{err, p.client.Now()})
	} else {
		p.failed.Store(nil)
	}
	if p.client.Life.Err() == nil {
		p.client.Log.Record(audit.Entry{Event: audit.EventToken, Direction: audit.Out, Remote: p.endpoint.Origin.Authority, Method: http.MethodPost, Path: p.endpoint.Target}, err)
	}
	return key, until, err
}

// ask makes a new key, certifies it with the root key, and uses it to ask for a token.
func (p *provider) ask(now time.Time) (*keystore.RequestKey, time.Time, error) {
	key, err := keys.Generate(keys.Ed25519)
	if err != nil {
		return nil, now, err
	}
	answer, err := p.post(key, now)
	if err != nil {
		return nil, now, err
	}
	var issued struct {
		Token string `json:"agent_token"`
	}
	if strictjson.Unmarshal(answer, &issued) != nil || issued.Token == "" {
		return nil, now, errors.New("the answer is not JSON with an agent_token")
	}
	until, err := sigkey.UsableUntil(issued.Token, key.Public(), now)
	return &keystore.RequestKey{Signer: key, JWT: issued.Token}, until, err
}

func (p *provider) post(key keys.Signer, now time.Time) ([]byte, error) {
	c := p.client
	proof, err := httpsig.IssueSingleUseJKTJWT(c.Keys.Load().Root, key.Public(), now, renewalProofLife, rand.Text())
	if err != nil {
		return nil, err
	}
	renewal := sign.PostJSON(p.endpoint.Target, []byte("{}"))
	ctx, cancel := context.WithTimeout(c.Life, fetch.Timeout)
	defer cancel()
	to := p.endpoint.Origin
	resp, err := c.pool(c.Trust.Load().Config).send(ctx, renewal, to, func(header http.Header) error {
		return c.Signer.SignAs(sign.JKTJWT(&keystore.RequestKey{Signer: key, JWT: proof}), renewal, to, header, sign.ServiceComponents(to, renewal.Target))
	})
	if err != nil {
		return nil, err
	}
	if code := fault.Code(resp.Header.Get(problem.Header)); code.Known() {
		resp.Body.Close()
		return nil, errors.New("it refused with " + string(code))
	}
	return fetch.Body(resp)
}
