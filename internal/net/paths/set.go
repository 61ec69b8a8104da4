package paths

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/transport"
)

const (
	// reviewAfter is how old a choice gets before a call starts a search for a better one.
	reviewAfter = 30 * time.Second
	// maxAttempts bounds the paths that may turn one request away unsent.
	maxAttempts = 8
)

// A Set is all the paths to one peer. Add them before its first use. It acts
// only when it is called, so an idle peer costs nothing.
type Set struct {
	// Now is the clock; nil means the system's.
	Now func() time.Time

	entries []*entry
	lanes   [laneCount]lane
	load    meter
	// used carried the latest reply.
	used atomic.Pointer[choice]

	mu    sync.Mutex
	races []*race
	// first is the entry whose failure is reported, among equals.
	first int
}

// A need is what a request asks of its path.
type need int

const (
	anyPath need = iota
	upgradable
	overTCP
	laneCount
)

// A lane has the path that serves one need.
type lane struct {
	choice   atomic.Pointer[choice]
	reviewed moment
	// race is the latest, while it runs. The set's lock guards it.
	race *race
}

type entry struct {
	Path
	origin origin.Origin
	// shunned is when it last connected and then proved useless.
	shunned moment
}

func (e *entry) isTCP() bool   { _, ok := e.Path.(*tcpPath); return ok }
func (e *entry) isHTTP3() bool { _, ok := e.Path.(http3Path); return ok }

func (e *entry) meets(n need) bool {
	return n == anyPath || n == upgradable && !e.isHTTP3() || e.isTCP()
}

// A choice is a path that has connected.
type choice struct {
	*entry
	kind  string
	rtt   time.Duration
	heard moment
}

// quiet is the pause after which a path must prove itself. A proof takes a round
// trip, so it adds at most a tenth to the time between calls.
func (c *choice) quiet() time.Duration { return min(max(10*c.rtt, 20*time.Millisecond), time.Second) }

// Add adds a path whose requests are addressed to o. It must be able to carry a WebSocket.
func (s *Set) Add(o origin.Origin, p Path) { s.entries = append(s.entries, &entry{Path: p, origin: o}) }

// AddEndpoint adds the paths to an http or https endpoint.
func (s *Set) AddEndpoint(o origin.Origin, proof transport.Trust, http3 bool) {
	if s.Add(o, NewTCP(o, proof)); http3 && o.Scheme == HTTPS {
		s.Add(o, NewHTTP3(o, proof))
	}
}

func (s *Set) now() time.Time {
	if s.Now == nil {
		return time.Now()
	}
	return s.Now()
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
			if n = upgradable; !c.meets(n) {
				continue
			}
		}
		if req.URL.Host != to.Authority || req.URL.Scheme != to.Scheme {
			resp, err := s.sendElsewhere(req)
			return resp, to, err
		}
		var resp *http.Response
		if resp, err = s.send(c, req); err == nil {
			return resp, to, nil
		}
		if ctx.Err() != nil {
			break
		}
		if s.drop(c, attempt > 0); Unsent(err) {
			continue
		}
		if lost != nil || !proxy.Repeatable(req) {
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
	c.heard.set(now)
	s.used.Store(c)
	s.load.add(0, max(req.ContentLength, 0)+max(resp.ContentLength, 0), now)
	if (resp.ContentLength < 0 || resp.ContentLength > busyBytes) && resp.StatusCode != http.StatusSwitchingProtocols {
		resp.Body = &metered{resp.Body, s}
	}
	return resp, nil
}

// sendElsewhere sends a request that must go to one endpoint, and not to whichever is best.
func (s *Set) sendElsewhere(req *http.Request) (*http.Response, error) {
	for _, e := range s.entries {
		if e.isTCP() && e.origin == (origin.Origin{Scheme: req.URL.Scheme, Authority: req.URL.Host}) {
			return e.RoundTrip(req)
		}
	}
	return nil, fault.Unreachable.Errorf("%s is not an endpoint of the peer", req.URL.Host)
}

// pick returns a path that has answered a moment ago.
func (s *Set) pick(ctx context.Context, n need) (*choice, error) {
	now := s.now()
	c := s.lanes[n].choice.Load()
	if n == anyPath && c != nil && !c.isTCP() && s.load.busy(now) {
		if tcp := s.tcpBeside(ctx, c, now); tcp != nil {
			return tcp, nil
		}
	}
	if c == nil || !c.heard.within(c.quiet(), now) {
		var err error
		if c, err = s.await(ctx, n); err != nil {
			return nil, err
		}
	}
	s.review(n, reviewAfter, now)
	return c, nil
}

// tcpBeside returns a TCP path that works, or nil. TCP may be blocked, so only
// one call in a while waits for it, and not for long.
func (s *Set) tcpBeside(ctx context.Context, inUse *choice, now time.Time) *choice {
	if tcp := s.lanes[overTCP].choice.Load(); tcp != nil && tcp.heard.within(tcpQuiet, now) {
		return tcp
	}
	if !s.review(overTCP, tcpQuiet, now) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, grace+2*inUse.rtt)
	defer cancel()
	tcp, _ := s.await(ctx, overTCP)
	return tcp
}

// drop ends the use of a path that has failed, until it wins a race again.
func (s *Set) drop(c *choice, shun bool) {
	if shun {
		c.shunned.set(s.now())
	}
	for i := range s.lanes {
		s.lanes[i].choice.CompareAndSwap(c, nil)
	}
	s.used.CompareAndSwap(c, nil)
}

// Forget has the next request choose its path afresh.
func (s *Set) Forget() {
	for i := range s.lanes {
		s.lanes[i].choice.Store(nil)
	}
}

// Shun puts the endpoint that other uses, or else our first, behind the rest.
func (s *Set) Shun(other *Set) {
	use, ok := other.InUse()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !ok && len(s.entries) > 0 {
		use.Origin = s.entries[s.first%len(s.entries)].origin
	}
	for i, e := range s.entries {
		if e.origin == use.Origin {
			e.shunned.set(s.now())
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
