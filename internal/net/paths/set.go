package paths

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/wire/origin"
)

const (
	// reviewAfter is how old a choice gets before a call starts a search for a better one.
	reviewAfter = 30 * time.Second
	// maxAttempts bounds how many times RoundTrip picks a path for one request.
	maxAttempts = 8
)

// A Set holds all the paths to one peer. It acts only when it is called, so an idle peer costs nothing.
type Set struct {
	now        func() time.Time
	entries    []*entry
	selections [needCount]selection
	load       meter
	// used is the path that carried the latest reply.
	used atomic.Pointer[choice]

	mu    sync.Mutex
	races []*race
	// first is the index of the entry that is tried first. Of equal failures, its failure is reported.
	first int
}

// A need is what a request requires of its path.
type need int

const (
	anyPath need = iota
	upgradable
	overTCP
	needCount
)

// A selection holds the path that is chosen for one need.
type selection struct {
	choice   atomic.Pointer[choice]
	reviewed timestamp
	// race is the latest race, while it runs. The set's lock guards it.
	race *race
}

type entry struct {
	Path
	origin origin.Origin
	// demoted is when the path last connected but then proved useless.
	demoted timestamp
}

func (e *entry) isTCP() bool   { _, ok := e.Path.(*tcpPath); return ok }
func (e *entry) isHTTP3() bool { _, ok := e.Path.(http3Path); return ok }

func (e *entry) satisfies(n need) bool {
	return n == anyPath || n == upgradable && !e.isHTTP3() || e.isTCP()
}

// A choice is a path that has connected.
type choice struct {
	*entry
	kind      string
	rtt       time.Duration
	lastReply timestamp
}

// maxQuiet is how long a path may go without a reply before it is checked again. A check takes one round
// trip, so it adds at most a tenth to the time between calls.
func (c *choice) maxQuiet() time.Duration {
	return min(max(10*c.rtt, 20*time.Millisecond), time.Second)
}

// NewSet returns a set of paths that all lead to the same peer.
func NewSet(now func() time.Time, paths ...Path) *Set {
	s := &Set{now: now}
	for _, p := range paths {
		s.entries = append(s.entries, &entry{Path: p, origin: p.Origin()})
	}
	return s
}

// RoundTrip sends the request that build makes for the chosen path's origin. It
// builds another only if nothing was sent, or once if the request is safe to repeat.
func (s *Set) RoundTrip(ctx context.Context, build func(origin.Origin) (*http.Request, error)) (_ *http.Response, to origin.Origin, err error) {
	var lost error // of an attempt that may have been delivered
	s.load.add(1, 0, s.now())
	for attempt, n := 0, anyPath; attempt < maxAttempts; attempt++ {
		c, errPick := s.pick(ctx, n)
		if errPick != nil {
			return nil, cmp.Or(to, s.anyOrigin()), cmp.Or(lost, errPick)
		}
		to = c.origin
		req, errBuild := build(to)
		if errBuild != nil {
			return nil, to, cmp.Or(lost, errBuild)
		}
		if req.Header["Upgrade"] != nil && n == anyPath {
			n = upgradable
			if !c.satisfies(n) {
				continue
			}
		}
		if req.URL.Host != to.Authority || req.URL.Scheme != to.Scheme {
			resp, err := s.sendToEndpoint(req)
			return resp, to, err
		}
		var resp *http.Response
		resp, err = s.send(c, req)
		if err == nil {
			return resp, to, nil
		}
		if ctx.Err() != nil {
			break
		}
		s.drop(c, attempt > 0)
		if Unsent(err) {
			continue
		}
		if lost != nil || !proxy.Repeatable(req.Method) {
			break
		}
		lost = err
	}
	return nil, to, cmp.Or(lost, err)
}

// Unsent reports whether a failure came before any of the request was sent.
func Unsent(err error) bool {
	return errors.Is(err, fault.Unreachable) || errors.Is(err, fault.ServerUnverified)
}

func (s *Set) anyOrigin() origin.Origin {
	if len(s.entries) == 0 {
		return origin.Origin{}
	}
	return s.entries[0].origin
}

func (s *Set) send(c *choice, req *http.Request) (*http.Response, error) {
	resp, err := proxy.RoundTrip(c, req)
	if err != nil {
		return nil, err
	}
	now := s.now()
	c.lastReply.set(now)
	s.used.Store(c)
	s.load.add(0, max(req.ContentLength, 0)+max(resp.ContentLength, 0), now)
	if (resp.ContentLength < 0 || resp.ContentLength > busyBytes) && resp.StatusCode != http.StatusSwitchingProtocols {
		resp.Body = &metered{resp.Body, s}
	}
	return resp, nil
}

// sendToEndpoint sends a request that must go to one endpoint, and not to whichever is best.
func (s *Set) sendToEndpoint(req *http.Request) (*http.Response, error) {
	for _, e := range s.entries {
		if e.isTCP() && e.origin == (origin.Origin{Scheme: req.URL.Scheme, Authority: req.URL.Host}) {
			return e.RoundTrip(req)
		}
	}
	return nil, fault.Unreachable.Errorf("%s is not an endpoint of the peer", req.URL.Host)
}

// pick returns a path that has answered recently. A busy link prefers TCP, which costs less CPU.
func (s *Set) pick(ctx context.Context, n need) (*choice, error) {
	now := s.now()
	c := s.selections[n].choice.Load()
	if n == anyPath && c != nil && !c.isTCP() && s.load.busy(now) {
		if tcp := s.tcpAlternative(ctx, c, now); tcp != nil {
			return tcp, nil
		}
	}
	if c == nil || !c.lastReply.within(c.maxQuiet(), now) {
		var err error
		if c, err = s.await(ctx, n); err != nil {
			return nil, err
		}
	}
	s.review(n, reviewAfter, now)
	return c, nil
}

// tcpAlternative returns a TCP path that works, or nil. TCP may be blocked, so only an occasional call waits
// for it, and only briefly.
func (s *Set) tcpAlternative(ctx context.Context, inUse *choice, now time.Time) *choice {
	if tcp := s.selections[overTCP].choice.Load(); tcp != nil && tcp.lastReply.within(tcpQuiet, now) {
		return tcp
	}
	if !s.review(overTCP, tcpQuiet, now) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, gracePeriod+2*inUse.rtt)
	defer cancel()
	tcp, _ := s.await(ctx, overTCP)
	return tcp
}

// drop ends the use of a path that has failed, until it wins a race again.
func (s *Set) drop(c *choice, demote bool) {
	if demote {
		c.demoted.set(s.now())
	}
	for i := range s.selections {
		s.selections[i].choice.CompareAndSwap(c, nil)
	}
	s.used.CompareAndSwap(c, nil)
}

// Forget makes the next request choose its path again.
func (s *Set) Forget() {
	for i := range s.selections {
		s.selections[i].choice.Store(nil)
	}
}

// Demote ranks one endpoint behind the others: the one that other is using, or else our first.
func (s *Set) Demote(other *Set) {
	use, ok := other.InUse()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !ok && len(s.entries) > 0 {
		use.Origin = s.entries[s.first%len(s.entries)].origin
	}
	for i, e := range s.entries {
		if e.origin == use.Origin {
			e.demoted.set(s.now())
			s.first = i + 1
		}
	}
	s.Forget()
}

// A Use describes a path that carries calls.
type Use struct {
	Origin    origin.Origin
	Kind      string
	RoundTrip time.Duration
}

// InUse returns the path of the latest reply, unless it has failed since.
func (s *Set) InUse() (Use, bool) {
	if c := s.used.Load(); c != nil {
		return Use{c.origin, c.kind, c.rtt}, true
	}
	return Use{}, false
}

// CloseIdleConnections does so on every path, and ends the races that no request waits for.
func (s *Set) CloseIdleConnections() {
	s.mu.Lock()
	for _, r := range s.races {
		r.unwanted = true
		r.endIfUnwanted()
	}
	s.mu.Unlock()
	s.Forget()
	for _, e := range s.entries {
		e.CloseIdleConnections()
	}
}

// A link counts as busy for busyFor after it exceeds busyCalls or busyBytes in one second. A busy link moves
// to TCP, because QUIC runs in user space and costs more CPU.
const (
	busyCalls = 20
	busyBytes = 4 << 20
	busyFor   = 30 * time.Second
)

type meter struct {
	exceeded timestamp

	mu           sync.Mutex
	second       timestamp
	calls, bytes int64
}

func (m *meter) add(calls, bytes int64, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.second.within(time.Second, now) {
		m.second.set(now)
		m.calls, m.bytes = 0, 0
	}
	m.calls, m.bytes = m.calls+calls, m.bytes+bytes
	if m.calls > busyCalls || m.bytes > busyBytes {
		m.exceeded.set(now)
	}
}

func (m *meter) busy(now time.Time) bool { return m.exceeded.within(busyFor, now) }

// metered counts the bytes of a long body as they arrive.
type metered struct {
	io.ReadCloser
	set *Set
}

func (m *metered) Read(p []byte) (int, error) {
	n, err := m.ReadCloser.Read(p)
	m.set.load.add(0, int64(n), m.set.now())
	return n, err
}
