package connlimit

import (
	"context"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/wire/origin"
)

const (
	maxKnown = 16384
	// silentPerStranger is large since a silent connection costs little, to us and to its sender.
	silentPerStranger = 4
	// share is the memory that is set aside for each stranger's requests.
	share = 32 << 10

	// What net/http takes for a request and for a line of its header. A header of
	// tiny lines grows by lineGrowth, and until it ends we know only its length.
	requestCost, lineCost, lineGrowth = 16 << 10, 96, 12
	// maxUnparsed is past any one header.
	maxUnparsed = 160 << 10
	// smallBody is the size of a handshake message.
	smallBody = 64 << 10

	followEvery = 100 * time.Millisecond
)

// A Door keeps count of a listener's connections. Each kind displaces only its
// own: those that have sent nothing, strangers', and those that have carried a
// trusted caller's request.
type Door struct {
	silent, strangers, known *Crowd
	memory                   int64
	alarm                    func(limit, source string)
	pace                     rate.Sometimes
}

// NewDoor has room for so many strangers. It calls alarm when it closes a
// connection, but no more than once a minute.
func NewDoor(strangers int, alarm func(limit, source string)) *Door {
	return &Door{
		silent:    New(silentPerStranger*strangers, "connections that have sent nothing"),
		strangers: New(strangers, "connections without an authenticated call"),
		known:     New(maxKnown, "connections"),
		memory:    int64(strangers) * share, alarm: alarm, pace: rate.Sometimes{Interval: time.Minute},
	}
}

// A Visitor is one connection.
type Visitor struct {
	door   *Door
	source string
	evict  func(limit string)
	// settled is set once it is known or gone, so that a peer's calls take no lock.
	settled atomic.Bool
	// tunnelling is set during a request that may take the connection over. What is read then is passed on.
	tunnelling atomic.Bool

	mu    sync.Mutex
	place *Member
	// unread counts the bytes that no request accounts for, and requests is the cost of those under way.
	unread, requests int64
	arrived          func() int64 // or nil
}

// Enter counts a connection until Leave. If it has to make room, hangUp is
// called in a goroutine of its own.
func (d *Door) Enter(remoteAddr string, hangUp func(limit string)) *Visitor {
	v := &Visitor{door: d, source: origin.Source(remoteAddr)}
	v.evict = func(limit string) {
		v.settled.Store(true)
		go func() {
			hangUp(limit)
			d.pace.Do(func() { d.alarm(limit, v.source) })
		}()
	}
	v.place = d.silent.Join(v.source, v.evict)
	return v
}

// Leave is for when the connection has closed.
func (v *Visitor) Leave() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.settled.Store(true)
	v.place.Leave()
}

// Follow is for a connection whose reads cannot be watched. Total returns how many bytes it has received.
func (v *Visitor) Follow(total func() int64) {
	last := total()
	v.update(func() {
		v.arrived = func() int64 {
			before := last
			last = total()
			return last - before
		}
	})
	var look func()
	look = func() {
		if v.received(0); !v.settled.Load() {
			time.AfterFunc(followEvery, look)
		}
	}
	look()
}

func (v *Visitor) received(n int64) {
	if !v.settled.Load() && !v.tunnelling.Load() {
		v.update(func() { v.unread += n })
	}
}

func (v *Visitor) update(change func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.settled.Load() {
		return
	}
	if v.place.crowd == v.door.silent {
		v.move(v.door.strangers)
	}
	if v.arrived != nil {
		v.unread += v.arrived()
	}
	change()
	held := max(v.unread, 0)
	if v.requests == 0 {
		held = max(held, lineGrowth*min(held, maxUnparsed))
	}
	v.place.Hold(v.requests+held, v.door.memory)
}

func (v *Visitor) move(to *Crowd) {
	v.place.Leave()
	v.place = to.Join(v.source, v.evict)
}

type visitorKey struct{}

// Context returns the context for the connection's requests.
func (v *Visitor) Context(ctx context.Context) context.Context {
	return context.WithValue(ctx, visitorKey{}, v)
}

// Authenticated notes that the request with this context is a trusted caller's,
// so that no flood can displace its connection.
func Authenticated(ctx context.Context) {
	v, ok := ctx.Value(visitorKey{}).(*Visitor)
	if !ok || v.settled.Load() {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.settled.Swap(true) {
		v.move(v.door.known)
	}
}

// Begin counts r against its connection, if that is a stranger's, until end.
// It returns the request to serve.
func Begin(r *http.Request) (_ *http.Request, end func()) {
	v, ok := r.Context().Value(visitorKey{}).(*Visitor)
	if !ok || v.settled.Load() {
		return r, func() {}
	}
	bytes, lines := HeaderSize(r)
	cost := int64(requestCost + bytes + lineCost*lines)
	v.update(func() { v.unread, v.requests = max(0, v.unread-int64(bytes)), v.requests+cost })
	counted := &body{r.Body, v, smallBody}
	if r.ContentLength != 0 {
		r = r.WithContext(r.Context()) // a copy, since net/http goes by the type of its own body
		r.Body = counted
	} else if r.ProtoMajor == 1 && r.Header["Upgrade"] != nil {
		v.tunnelling.Store(true)
	}
	return r, func() {
		v.tunnelling.Store(false)
		v.update(func() {
			v.unread -= int64(smallBody - counted.first)
			if v.requests -= cost; v.requests == 0 {
				v.unread = 0
			}
		})
	}
}

// A body's bytes, with their framing, cease to be the connection's as they are
// read. The first ones remain so, and cover what is read without further count.
type body struct {
	io.ReadCloser
	visitor *Visitor
	first   int
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	kept := min(n, b.first)
	b.first -= kept
	b.visitor.received(-int64(n - kept + n/16))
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
