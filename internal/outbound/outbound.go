// Package outbound makes the agent's calls: it reaches a peer or a service,
// shakes hands if need be, and signs.
//
// Start with [Client.Serve], which takes a request from the socket.
package outbound

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// A Client is safe for concurrent use.
type Client struct {
	// P2P is our libp2p host, or nil. Set it before the first call.
	P2P *p2p.Host

	self     *self.Self
	tokens   *aip.Service
	log      *audit.Log
	spoolDir string
	// life ends the handshakes that no caller owns.
	life context.Context
	stop context.CancelFunc

	mu        sync.Mutex
	links     map[string]*link
	services  *servicePool
	providers map[config.Endpoint]*provider
}

// A call is the agent's request, ready to be signed for each attempt.
type call struct {
	method, target string
	header         http.Header
	body           *spool.Body
	// token is an AIP token or the URL of one, if the call runs on that authority.
	token string
}

// NewClient returns a client that keeps large bodies in spoolDir.
func NewClient(me *self.Self, tokens *aip.Service, log *audit.Log, spoolDir string) *Client {
	life, stop := context.WithCancel(context.Background())
	return &Client{
		self: me, tokens: tokens, log: log, spoolDir: spoolDir, life: life, stop: stop,
		links: map[string]*link{}, providers: map[config.Endpoint]*provider{},
	}
}

// Close ends handshakes and drops idle connections.
func (c *Client) Close() {
	c.stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.links {
		l.closeIdle()
	}
	if c.services != nil {
		c.services.CloseIdleConnections()
	}
}

// IsService reports whether a host on the socket names an outside service, not a peer.
func IsService(host string) bool { return strings.ContainsAny(host, ".:") }

// Rights checks the local user who makes a call. It fails if the user may not use
// the socket. Otherwise it returns the capabilities that the user may put in a new token.
type Rights func(*trust.Snapshot) (issuable []string, err error)

// Serve sends r to the peer or service that its Host names, and relays the reply.
func (c *Client) Serve(w http.ResponseWriter, r *http.Request, rights Rights) {
	epoch, snapshot := c.self.Trust.Epoch(), c.self.Trust.Load()
	host, target := strings.ToLower(r.Host), escapeTarget(proxy.Target(r))
	entry := audit.Entry{Event: audit.EventCall, Direction: audit.Out, Method: r.Method, TraceID: field.TraceID(r.Header), Began: time.Now()}
	entry.Path, _, _ = strings.Cut(target, "?")
	fail := func(err error) {
		details := problem.Local(err)
		if _, ok := errors.AsType[*stepError](err); ok && details.Status != http.StatusServiceUnavailable {
			details.Status = http.StatusBadGateway // the agent's own request was not at fault
		}
		entry.Status = details.Status
		c.log.Record(entry, err)
		details.Write(w)
	}

	to, err := c.destination(snapshot, host, r.Header.Get(schemeField))
	if entry.Peer = host; IsService(host) {
		entry.Peer, entry.Remote = "", host
	}
	if err != nil {
		fail(err)
		return
	}
	call, err := c.readCall(snapshot, r, target)
	if err != nil {
		fail(err)
		return
	}
	defer func() { call.body.Close() }()
	issuable, err := rights(c.self.Trust.Load()) // as they are now that the body has arrived
	if err != nil {
		fail(err)
		return
	}
	via, err := onDelegation(to, call, r.Header)
	if err == nil {
		err = c.handOver(r.Context(), snapshot, via, call, r.Header[field.Delegate], issuable)
	}
	if err != nil {
		fail(err)
		return
	}

	card := fetchesCard(to, call, r.Header.Get(field.Forwarder))
	ctx, done := c.self.Trust.Watch(r.Context(), epoch, func(s *trust.Snapshot) error {
		_, err := rights(s)
		return cmp.Or(err, to.holds(s))
	})
	defer done()
	resp, err := via.send(ctx, call)
	if err != nil {
		fail(undelivered(ctx, err))
		return
	}
	if err := cmp.Or(confine(resp, to.owns), card.confine(resp), confineEndpoint(r, resp, int64(snapshot.Config.Limits.Body), to.owns)); err != nil {
		resp.Body.Close()
		fail(err)
		return
	}
	entry.Status = resp.StatusCode
	c.log.Record(entry, refusalIn(resp))
	defer c.log.RecordEnd(ctx, entry)
	proxy.Relay(ctx, w, r, resp)
}

// A destination is a peer or a service.
type destination interface {
	send(context.Context, *call) (*http.Response, error)
	// owns reports whether the destination answers at an origin.
	owns(origin.Origin) bool
	// holds reports why an open call should end under a new Snapshot.
	holds(*trust.Snapshot) error
}

func (c *Client) destination(s *trust.Snapshot, host, scheme string) (destination, error) {
	if IsService(host) {
		return c.service(s, host, scheme)
	}
	return c.link(s, host)
}

func (c *Client) readCall(s *trust.Snapshot, r *http.Request, target string) (*call, error) {
	if r.Method == http.MethodConnect {
		return nil, fault.RequestInvalid.Errorf("a tunnel cannot be signed").WithRemedy("Send plain HTTP on the socket; parley adds TLS.")
	}
	if !strings.HasPrefix(target, "/") || strings.HasPrefix(target, "//") {
		return nil, fault.PathAmbiguous.Errorf("a path begins with one slash")
	}
	token, err := tokenOf(r.Header)
	if err != nil {
		return nil, err
	}
	hash := sha256.New()
	body, err := spool.Read(r.Body, r.ContentLength, int64(s.Config.Limits.Body), hash, c.spoolDir)
	if err != nil {
		return nil, err
	}
	header := proxy.RequestHeader(r.Header, field.IsOurs)
	aip.Strip(header)
	if r.Method == http.MethodGet && sse.IsAsked(header) {
		delete(header, "Accept-Encoding") // for confineEndpoint
	}
	setDigest(header, body.Size(), [32]byte(hash.Sum(nil)))
	return &call{r.Method, target, header, body, token}, nil
}

func setDigest(h http.Header, size int64, sum [32]byte) {
	if delete(h, "Content-Digest"); size > 0 {
		h["Content-Digest"] = []string{httpsig.ContentDigest(sum)}
	}
}

// request returns one attempt at the call, with a header of its own.
func (c *call) request(ctx context.Context, o origin.Origin) *http.Request {
	header := make(http.Header, len(c.header)+8) // with room for a signature
	maps.Copy(header, c.header)
	req := (&http.Request{Method: c.method, URL: o.URL(c.target), Header: header}).WithContext(ctx)
	c.body.Attach(req)
	return req
}

// escapeTarget escapes the bytes that a signature base cannot hold, and no other.
func escapeTarget(target string) string {
	if !strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return target
	}
	const hex = "0123456789ABCDEF"
	var escaped []byte
	for _, b := range []byte(target) {
		if b <= ' ' || b > '~' {
			escaped = append(escaped, '%', hex[b>>4], hex[b&15])
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

// undelivered gives a code to a failure of the connection.
func undelivered(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return fault.ConnectionLost.Errorf("the call ended before its reply: %w", context.Cause(ctx))
	}
	if _, coded := errors.AsType[*fault.Error](err); !coded {
		return fault.ConnectionLost.Errorf("%w", err)
	}
	return err
}

// refusalIn returns the error that another parley sent, if resp is one.
func refusalIn(resp *http.Response) error {
	if code := fault.Code(resp.Header.Get(problem.Header)); code.Known() {
		return code.Errorf("%s", code.Outcome("the receiver"))
	}
	return nil
}
