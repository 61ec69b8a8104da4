// Package peer calls other agents. It chooses the connection, runs the AITP handshake
// when a call needs a TCT, and repeats a call that a new TCT would let through.
//
// Start with [Client.Link] and [Link.Send].
package peer

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
)

// A Pool holds the Link to each peer that has been called. It is safe for concurrent use.
type Pool struct {
	keys  *keystore.Current
	trust *trust.Current

	mu    sync.Mutex
	links map[string]*Link
}

// NewPool returns an empty Pool.
func NewPool(own *keystore.Current, current *trust.Current) *Pool {
	return &Pool{keys: own, trust: current, links: map[string]*Link{}}
}

// get returns the link to a peer, and calls create if there is none that is up to date.
func (p *Pool) get(s *trust.Snapshot, name string, create func() *Link) *Link {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l := p.links[name]; l == nil || !l.upToDate(s) {
		p.links[name] = create()
	}
	return p.links[name]
}

// Prune drops the links that are out of date. Call it when the trust has changed.
func (p *Pool) Prune() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, l := range p.links {
		if !l.upToDate(p.trust.Load()) {
			l.closeIdle()
			delete(p.links, name)
		}
	}
}

// NoticeAttestation prunes the links if our attestation has been installed or replaced,
// so that the next call presents it in a new handshake.
func (p *Pool) NoticeAttestation() {
	if own := p.keys.Load(); own.LastAttestation() != own.ReadAttestation() {
		p.Prune()
	}
}

// PathsInUse returns, for each peer, the path that carried its latest reply.
func (p *Pool) PathsInUse() map[string]paths.Use {
	p.mu.Lock()
	defer p.mu.Unlock()
	uses := map[string]paths.Use{}
	for name, l := range p.links {
		if use, ok := l.current().paths.InUse(); ok {
			uses[name] = use
		}
	}
	return uses
}

// Close drops the idle connections.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.links {
		l.closeIdle()
	}
}

// A Client makes calls to peers. It needs all of its fields but P2P, and is safe for concurrent use.
type Client struct {
	// Life ends the handshakes that no caller owns.
	Life   context.Context
	Keys   *keystore.Current
	Trust  *trust.Current
	Pool   *Pool
	TCTs   *tct.Issuer
	Signer *sign.Signer
	// P2P is our libp2p host, if one runs.
	P2P *p2p.Host
	Log audit.Recorder
	Now func() time.Time
}

// Link returns the link to the peer of that name. It does not connect yet.
func (c *Client) Link(s *trust.Snapshot, name string) (*Link, error) {
	peer := s.ByName(name)
	switch {
	case peer == nil:
		return nil, fault.NoSuchPeer.Errorf("no peer is named %.64q", name)
	case len(peer.Entry.Endpoints) == 0:
		return nil, fault.NoEndpoint.Errorf("%s was pinned without an endpoint", name)
	case len(peer.Endpoints) == 0 && c.P2P == nil:
		return nil, fault.NoEndpoint.Errorf("%s has only libp2p addresses, and no libp2p host runs here", name).
			WithRemedy("Add a `p2p` section to parley.yaml, such as `p2p: {}`, and restart the daemon.")
	}
	return c.Pool.get(s, name, func() *Link { return newLink(c, peer, s.Config.Roots, false) }), nil
}

// Ping runs a new handshake with a peer. It also fails if the two clocks are close
// enough for a handshake, but too far apart for signed calls.
func (c *Client) Ping(ctx context.Context, name string) (*Session, error) {
	l, err := c.Link(c.Trust.Load(), name)
	if err == nil && l.oidc != nil {
		l, err = l.oidc.rediscover(ctx)
	}
	if err != nil {
		return nil, err
	}
	if l.peer.AID.IsZero() {
		return nil, fault.RequestInvalid.Errorf("%s has no AID to shake hands with", name).WithRemedy("Call it with a token.")
	}
	l.paths.Forget()
	l.session.Reset()
	l, session, err := l.currentSession(ctx)
	if err != nil {
		return nil, err
	}
	if err := c.checkClock(session.ClockOffset); err != nil {
		return nil, l.failedAt("clock", err)
	}
	return session, nil
}

func (c *Client) checkClock(offset time.Duration) error {
	leeway := time.Duration(c.Trust.Load().Config.ClockSkew)
	if offset.Abs() <= leeway {
		return nil
	}
	direction := "ahead of"
	if offset < 0 {
		direction = "behind"
	}
	return fault.ClockDisagreement.Errorf("its clock is %s %s ours, and clock_skew allows %s", offset.Abs(), direction, leeway)
}

// Get fetches one of a peer's public documents.
func (c *Client) Get(ctx context.Context, name, target string) ([]byte, error) {
	l, err := c.Link(c.Trust.Load(), name)
	if err != nil {
		return nil, err
	}
	return l.fetch(ctx, target)
}

// Tell posts signed JSON to a peer. It first fetches the same path, so that it
// posts nothing to a server that is not a parley.
func (c *Client) Tell(ctx context.Context, name, target string, body []byte) error {
	if _, err := c.Get(ctx, name, target+"?after=9223372036854775807"); err != nil {
		return err
	}
	l, err := c.Link(c.Trust.Load(), name)
	if err != nil {
		return err
	}
	resp, err := l.withKey(ctx, func(l *Link) (*http.Response, error) { return l.sendSigned(ctx, sign.PostJSON(target, body)) })
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusNoContent {
		return fetch.StatusError(resp.StatusCode)
	}
	return nil
}
