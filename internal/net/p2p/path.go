package p2p

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/transport"
)

const (
	connectTimeout = 15 * time.Second
	idleStreams    = 64
)

// A Path is the [paths.Path] to one host.
type Path struct {
	host  *Host
	id    peer.ID
	addrs []p2paddr.Addr
	proof transport.Trust

	mu      sync.Mutex
	current *pool
}

// A pool holds the streams of one verified connection.
type pool struct {
	session *session
	*http.Transport
}

// Path returns the path to the host that addrs name. It sends nothing until the key in proof has certified the host.
func (h *Host) Path(addrs []p2paddr.Addr, proof transport.Trust) *Path {
	return &Path{host: h, id: addrs[0].Host, addrs: addrs, proof: proof}
}

// Origin implements [paths.Path]. The host's ID stands in for a host name.
func (p *Path) Origin() origin.Origin {
	return origin.Origin{Scheme: "libp2p", Authority: p.id.String()}
}

// Connect implements [paths.Path].
func (p *Path) Connect(ctx context.Context) (kind string, rtt time.Duration, err error) {
	pool, err := p.connect(ctx)
	if err != nil {
		return "", 0, err
	}
	kind = paths.Libp2pDirect
	if pool.session.relayed {
		kind = paths.Libp2pRelayed
	}
	return kind, time.Duration(pool.session.rtt.Load()), nil
}

func (p *Path) connect(ctx context.Context) (*pool, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	s, err := p.host.dialer.reach(ctx, p.id, probeTimeout, p.addresses)
	if err != nil {
		return nil, unreachable(p.describe(), err)
	}
	if err := p.verify(s); err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current == nil || p.current.session != s {
		p.closeIdle()
		p.current = p.newPool(s)
	}
	return p.current, nil
}

func (p *Path) describe() string {
	for _, a := range p.addrs {
		if a.Relay != "" {
			return fmt.Sprintf("libp2p, with the relay at %s", a.Socket)
		}
	}
	return "libp2p"
}

func (p *Path) addresses(ctx context.Context) []p2paddr.Addr {
	return append(p.host.nearby(ctx, p.id), p.addrs...)
}

func (p *Path) verify(s *session) error {
	theirs := s.theirs.Load()
	if theirs == nil {
		return fault.ServerUnverified.Errorf("no root key vouches for the libp2p host %s", p.id).
			WithRemedy("Compare the multiaddress with the peer's `parley id`.")
	}
	err := theirs.cert.Check(p.id.String(), p.proof.Key, p.proof.FollowRotation, p.host.Now())
	if err == nil {
		s.verified.Store(true)
	}
	return err
}

func (p *Path) newPool(s *session) *pool {
	t := transport.NewRoundTripper(p.proof)
	t.MaxIdleConnsPerHost = idleStreams
	t.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, stallTimeout)
		defer cancel()
		opened, err := s.open(ctx, httpProtocol)
		if err != nil {
			return nil, unreachable("libp2p"+s.via(), err)
		}
		return outgoing{conn{opened}}, nil
	}
	return &pool{s, t}
}

// usable returns the current pool, unless its connection has ended or a direct one has replaced a relayed one.
func (p *Path) usable() *pool {
	p.mu.Lock()
	pool := p.current
	p.mu.Unlock()
	if pool == nil || pool.session.IsClosed() || pool.session.relayed && p.host.hasDirect(p.id) {
		return nil
	}
	return pool
}

// RoundTrip implements [paths.Path].
func (p *Path) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	pool := p.usable()
	if pool == nil || p.verify(pool.session) != nil { // a certificate lasts only a day
		pool, err = p.connect(req.Context())
	}
	if err != nil {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, err
	}
	// libp2p has encrypted the stream already.
	plain, url := *req, *req.URL
	url.Scheme, url.Host, plain.URL = "http", p.id.String(), &url
	resp, err = pool.RoundTrip(&plain)
	if err == nil {
		resp.Request = req
	}
	return resp, err
}

// CloseIdleConnections implements [paths.Path].
func (p *Path) CloseIdleConnections() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeIdle()
}

func (p *Path) closeIdle() {
	if p.current != nil {
		p.current.CloseIdleConnections()
	}
}

// outgoing is a stream of ours, whose failures name the relay.
type outgoing struct{ conn }

func (c outgoing) Read(p []byte) (int, error) {
	n, err := c.conn.Read(p)
	if err != nil && c.session.relayed && !errors.Is(err, io.EOF) && !errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the connection%s broke: %w", c.session.via(), err)
	}
	return n, err
}
