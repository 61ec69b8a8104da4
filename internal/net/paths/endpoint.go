package paths

import (
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/net/h1"
	"github.com/parley-agents/parley/internal/net/h3"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/transport"
)

const (
	// tcpQuiet is how long pooled connections are assumed to work without a reply. The kernel reports a peer
	// that restarts, but not one that sleeps or changes its address.
	tcpQuiet = 5 * time.Second
	// tcpIdle is below the time for which a listener keeps an idle connection.
	tcpIdle = time.Minute
	// spareLife is short, since nothing watches a spare connection for its end.
	spareLife = 500 * time.Millisecond
)

// ForEndpoint returns the paths to an http or https endpoint: TCP and, if it is allowed, HTTP/3.
func ForEndpoint(o origin.Origin, proof transport.Trust, allowHTTP3 bool) []Path {
	if allowHTTP3 && o.Scheme == HTTPS {
		return []Path{NewTCP(o, proof), NewHTTP3(o, proof)}
	}
	return []Path{NewTCP(o, proof)}
}

type http3Path struct{ *h3.Client }

// NewHTTP3 returns the path to an https endpoint over QUIC.
func NewHTTP3(o origin.Origin, proof transport.Trust) Path { return http3Path{h3.NewClient(o, proof)} }

func (p http3Path) Connect(ctx context.Context) (string, time.Duration, error) {
	rtt, err := p.Client.Connect(ctx)
	return HTTP3, rtt, err
}

type tcpPath struct {
	origin origin.Origin
	pool   *h1.Pool
	dial   func(context.Context) (net.Conn, error)
	now    func() time.Time
	// spare is the connection that Connect made, until the pool takes it.
	spare     atomic.Pointer[net.Conn]
	lastReply timestamp
	rtt       atomic.Int64
}

// NewTCP returns the path to an http or https endpoint over TCP.
func NewTCP(o origin.Origin, proof transport.Trust) Path {
	p := &tcpPath{origin: o, dial: Dialer(o, proof), now: proof.Now}
	if p.now == nil {
		p.now = time.Now
	}
	p.pool = h1.NewPool(p.spareOrDial, h1.Options{IdleLife: tcpIdle})
	return p
}

// Dialer returns a function that connects to o, and verifies the server if o is https.
func Dialer(o origin.Origin, proof transport.Trust) func(context.Context) (net.Conn, error) {
	dialers := transport.NewRoundTripper(proof)
	dial := dialers.DialTLSContext
	if o.Scheme == HTTP {
		dial = dialers.DialContext
	}
	return func(ctx context.Context) (net.Conn, error) { return dial(ctx, "tcp", o.Address()) }
}

func (p *tcpPath) Origin() origin.Origin { return p.origin }

func (p *tcpPath) spareOrDial(ctx context.Context) (net.Conn, error) {
	if conn := p.spare.Swap(nil); conn != nil {
		return *conn, nil
	}
	return p.dial(ctx)
}

func (p *tcpPath) Connect(ctx context.Context) (string, time.Duration, error) {
	if !p.lastReply.within(tcpQuiet, p.now()) {
		p.CloseIdleConnections()
		start := time.Now()
		conn, err := p.dial(ctx)
		if err != nil {
			return p.origin.Scheme, 0, err
		}
		rtt := time.Since(start)
		if p.origin.Scheme == HTTPS {
			rtt /= 2 // one for TCP and one for TLS
		}
		p.rtt.Store(int64(rtt))
		p.keep(&conn)
	}
	return p.origin.Scheme, time.Duration(p.rtt.Load()), nil
}

func (p *tcpPath) keep(conn *net.Conn) {
	if old := p.spare.Swap(conn); old != nil {
		(*old).Close()
	}
	if conn != nil {
		time.AfterFunc(spareLife, func() {
			if p.spare.CompareAndSwap(conn, nil) {
				(*conn).Close()
			}
		})
	}
}

func (p *tcpPath) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := p.pool.RoundTrip(req)
	if err == nil {
		p.lastReply.set(p.now())
	} else if req.Context().Err() == nil {
		p.lastReply.clear()
	}
	return resp, err
}

func (p *tcpPath) CloseIdleConnections() {
	p.lastReply.clear()
	p.keep(nil)
	p.pool.CloseIdleConnections()
}

// A timestamp is an atomic wall-clock time. Unlike the monotonic clock, that advances while the machine sleeps.
type timestamp struct{ nanos atomic.Int64 }

func (m *timestamp) set(t time.Time) { m.nanos.Store(t.UnixNano()) }
func (m *timestamp) clear()          { m.nanos.Store(0) }

func (m *timestamp) within(d time.Duration, now time.Time) bool {
	return time.Duration(now.UnixNano()-m.nanos.Load()).Abs() < d
}
