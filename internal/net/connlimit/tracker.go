package connlimit

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/wire/origin"
)

const (
	maxAuthenticated = 16384
	// silentPerStranger is large because a connection that has sent nothing costs little, for us and its sender.
	silentPerStranger = 4
	// memoryPerStranger is set aside for the requests of each unauthenticated connection.
	memoryPerStranger = 32 << 10

	// These estimate the memory that net/http uses for a request and for one header line. A header of tiny
	// lines takes lineGrowth times its length, and the length is all we know until the header is complete.
	requestCost, lineCost, lineGrowth = 16 << 10, 96, 12
	// maxUnparsed is larger than any header that is accepted.
	maxUnparsed = 160 << 10
	// smallBody is the size of a handshake message.
	smallBody = 64 << 10

	pollEvery = 100 * time.Millisecond
)

// A Tracker limits the connections of one listener. It counts three kinds apart, so that one kind cannot
// evict another: those that have sent nothing, unauthenticated ones (strangers), and authenticated ones.
type Tracker struct {
	silent, strangers, authenticated *Limiter
	memory                           int64
	warn                             func(limit, source string)
	warnings                         rate.Sometimes
}

// NewTracker returns a tracker with room for that many unauthenticated connections. When it closes a
// connection it calls warn, at most once a minute.
func NewTracker(strangers int, warn func(limit, source string)) *Tracker {
	return &Tracker{
		silent:        New(silentPerStranger*strangers, "connections that have sent nothing"),
		strangers:     New(strangers, "connections without an authenticated call"),
		authenticated: New(maxAuthenticated, "connections"),
		memory:        int64(strangers) * memoryPerStranger, warn: warn, warnings: rate.Sometimes{Interval: time.Minute},
	}
}

// A Conn is the state of one connection that a Tracker counts.
type Conn struct {
	tracker *Tracker
	source  string
	evict   func(limit string)
	// exempt is set once the connection is authenticated or closed. Its calls then take no lock.
	exempt atomic.Bool
	// tunnelling is set during an upgrade request. Bytes read then are passed on, so they are not counted.
	tunnelling atomic.Bool

	mu   sync.Mutex
	slot *Slot
	// unread counts received bytes that belong to no request yet. requests is the cost of those in progress.
	unread, requests int64
	arrived          func() int64 // or nil
}

// Track counts a connection until [Conn.Release]. If it is evicted, hangUp is called in a new goroutine.
func (t *Tracker) Track(remoteAddr string, hangUp func(limit string)) *Conn {
	c := &Conn{tracker: t, source: origin.Source(remoteAddr)}
	c.evict = func(limit string) {
		c.exempt.Store(true)
		go func() {
			hangUp(limit)
			t.warnings.Do(func() { t.warn(limit, c.source) })
		}()
	}
	c.slot = t.silent.Acquire(c.source, c.evict)
	return c
}

// Release stops counting a connection that has closed.
func (c *Conn) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.exempt.Store(true)
	c.slot.Release()
}

// Poll counts the bytes of a connection whose reads cannot be wrapped. total returns the bytes received so far.
func (c *Conn) Poll(total func() int64) {
	last := total()
	c.update(func() {
		c.arrived = func() int64 {
			before := last
			last = total()
			return last - before
		}
	})
	var look func()
	look = func() {
		c.received(0)
		if !c.exempt.Load() {
			time.AfterFunc(pollEvery, look)
		}
	}
	look()
}

func (c *Conn) received(n int64) {
	if !c.exempt.Load() && !c.tunnelling.Load() {
		c.update(func() { c.unread += n })
	}
}

func (c *Conn) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.exempt.Load() {
		return
	}
	if c.slot.limiter == c.tracker.silent {
		c.moveTo(c.tracker.strangers)
	}
	if c.arrived != nil {
		c.unread += c.arrived()
	}
	change()
	held := max(c.unread, 0)
	if c.requests == 0 {
		held = max(held, lineGrowth*min(held, maxUnparsed))
	}
	c.slot.Hold(c.requests+held, c.tracker.memory)
}

func (c *Conn) moveTo(to *Limiter) {
	c.slot.Release()
	c.slot = to.Acquire(c.source, c.evict)
}

type connKey struct{}

// Context returns the context for the connection's requests.
func (c *Conn) Context(ctx context.Context) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// Authenticated marks the connection of a request as a trusted caller's, so that strangers cannot evict it.
func Authenticated(ctx context.Context) {
	c, ok := ctx.Value(connKey{}).(*Conn)
	if !ok || c.exempt.Load() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.exempt.Swap(true) {
		c.moveTo(c.tracker.authenticated)
	}
}

// Begin counts the memory of r against its connection until end is called, unless the connection is
// authenticated. It returns the request to serve in place of r.
func Begin(r *http.Request) (_ *http.Request, end func()) {
	c, ok := r.Context().Value(connKey{}).(*Conn)
	if !ok || c.exempt.Load() {
		return r, func() {}
	}
	bytes, lines := HeaderSize(r)
	cost := int64(requestCost + bytes + lineCost*lines)
	c.update(func() { c.unread, c.requests = max(0, c.unread-int64(bytes)), c.requests+cost })
	counted := &body{r.Body, c, smallBody}
	if r.ContentLength != 0 {
		r = r.WithContext(r.Context()) // a copy, because net/http inspects the type of the original's body
		r.Body = counted
	} else if r.ProtoMajor == 1 && r.Header["Upgrade"] != nil {
		c.tunnelling.Store(true)
	}
	return r, func() {
		c.tunnelling.Store(false)
		c.update(func() {
			c.unread -= int64(smallBody - counted.first)
			c.requests -= cost
			if c.requests == 0 {
				c.unread = 0
			}
		})
	}
}

// A body takes its bytes and their framing off the connection's count as they are read. The first smallBody
// bytes stay counted, because a small body may be kept in memory without any other accounting.
type body struct {
	io.ReadCloser
	tracked *Conn
	first   int
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	kept := min(n, b.first)
	b.first -= kept
	b.tracked.received(-int64(n - kept + n/16))
	return n, err
}

// HeaderSize measures r's target and header as HTTP/1.1 writes them.
func HeaderSize(r *http.Request) (bytes, lines int) {
	bytes = len(r.Method) + len(r.RequestURI) + len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			bytes += len(name) + len(": \r\n") + len(value)
		}
		lines += len(values)
	}
	return bytes, lines
}

// Listener wraps l so that t counts its connections. The server must also use [ConnContext].
func (t *Tracker) Listener(l net.Listener) net.Listener { return listener{l, t} }

// ConnContext is for the field of that name in an [net/http.Server].
func ConnContext(ctx context.Context, c net.Conn) context.Context {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	if limited, ok := c.(*conn); ok {
		return limited.tracked.Context(ctx)
	}
	return ctx
}

type listener struct {
	net.Listener
	tracker *Tracker
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{c, l.tracker.Track(c.RemoteAddr().String(), func(string) { c.Close() })}, nil
}

type conn struct {
	net.Conn
	tracked *Conn
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.tracked.received(int64(n))
	}
	return n, err
}

func (c *conn) Close() error {
	c.tracked.Release()
	return c.Conn.Close()
}

// CloseWrite lets net/http deliver a refusal to a caller that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
