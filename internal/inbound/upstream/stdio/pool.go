// Package stdio runs a route's command as an MCP server, and makes it answer Streamable HTTP,
// with sessions (to 2025-11-25) or without (from 2026-07-28). No two callers share a process.
// The package does not decide what a caller may do.
//
// Start with [Pool.Upstream]. upstream.go answers an HTTP request, server.go routes the messages
// of one process, and process.go starts and stops the process.
package stdio

import (
	"context"
	"crypto/rand"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

// Bounds on processes. Callers without a sponsor are counted separately, so they cannot displace a peer.
const (
	maxPerSponsor  = 16
	maxSponsored   = 64
	maxUnsponsored = 4

	idleTime = 10 * time.Minute
)

// identityFields are the headers that a process gets in its environment. They stay the same when
// the caller's token is renewed.
var identityFields = []string{
	"Parley-Caller", "Parley-Peer", "Parley-Grants", "Parley-Tier", "Parley-Key", "Parley-On-Behalf-Of", "Parley-Aip",
	"Parley-Issuer", "Parley-Subject",
}

// A Caller is whom a process runs for.
type Caller struct {
	// ID is a stable identity, or "" for one who proved none.
	ID string
	// Sponsor is the peer or issuer on whose trust it calls, or "" if there is none.
	// Processes are counted by sponsor, because an issuer can create any number of delegates.
	Sponsor string
}

// A Pool runs the routes' commands. It is safe for concurrent use.
type Pool struct {
	log hclog.Logger
	now func() time.Time
	// logLimit limits the lines that all servers together write to the log.
	logLimit *rate.Limiter
	dropped  atomic.Int64

	mu sync.Mutex
	// running keeps a server until its process is gone, so that one that is stopping still counts.
	running []*server
	closed  bool
}

// NewPool returns a pool that logs what its servers write to stderr.
func NewPool(log hclog.Logger, now func() time.Time) *Pool {
	return &Pool{log: log, now: now, logLimit: rate.NewLimiter(linesPerSecond, linesAtOnce)}
}

// Upstream returns a route's command as a Streamable HTTP server for one
// caller. It takes messages of up to limit bytes from the process.
func (p *Pool) Upstream(route *config.Route, caller Caller, limit int) http.RoundTripper {
	return &upstream{p, route, caller, limit}
}

// A processSpec is everything that a process was started with. The process serves only requests
// with an equal spec.
type processSpec struct {
	route    *config.Route
	caller   Caller
	identity []string
	// client is what the caller calls itself. A session keeps its first name.
	client string
}

func identityEnv(h http.Header) (env []string) {
	for _, name := range identityFields {
		if value := h.Get(name); value != "" {
			env = append(env, strings.ToUpper(strings.ReplaceAll(name, "-", "_"))+"="+value)
		}
	}
	return env
}

// environment returns the daemon's environment with the caller's identity. It leaves out the
// daemon's own PARLEY_ variables, which could reveal its socket or pass for an identity.
func (t processSpec) environment() []string {
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(strings.ToUpper(v), "PARLEY_") })
	if t.client != "" {
		inherited = append(inherited, "PARLEY_CLIENT="+t.client)
	}
	return append(inherited, t.identity...)
}

func (t processSpec) equal(other processSpec) bool {
	return t.caller == other.caller && slices.Equal(t.identity, other.identity) && reflect.DeepEqual(t.route, other.route)
}

// find returns the server of a session, or the sessionless server for "", or nil. It holds the
// server, so the caller must release it. p.mu must be locked.
func (p *Pool) find(t processSpec, session string) *server {
	for _, s := range p.running {
		if s.session == session && s.ctx.Err() == nil && !s.single && s.equal(t) && (session != "" || s.client == t.client) {
			s.hold()
			return s
		}
	}
	return nil
}

// resume is find for a caller that has not locked p.mu.
func (p *Pool) resume(t processSpec, session string) *server {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.find(t, session)
}

// acquire returns the server of a new session, or the sessionless server. The caller must release
// it.
func (u *upstream) acquire(ctx context.Context, t processSpec, withSession bool) (*server, error) {
	session := ""
	if withSession {
		session = rand.Text()
	}
	for {
		s, evicted, err := u.pool.findOrStart(t, session, u.limit)
		if evicted == nil {
			return s, err
		}
		select {
		case <-evicted.gone:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// findOrStart finds or starts a server. If the sponsor's quota is full, it stops an idle server and
// returns that as evicted. The caller then tries again once that is gone.
func (p *Pool) findOrStart(t processSpec, session string, limit int) (s, evicted *server, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.find(t, session); s != nil {
		return s, nil, nil
	} else if p.closed {
		return nil, nil, errStopped
	}
	if own, full := p.quota(t.caller.Sponsor); full {
		evicted = idlest(own)
		if evicted == nil {
			return nil, nil, fault.RateLimited.Errorf("no more processes may run for this caller")
		}
		evicted.stop(errIdle)
		return nil, evicted, nil
	}
	if s, err = p.start(t, session, limit); err != nil {
		return nil, nil, err
	}
	p.running = append(p.running, s)
	return s, nil, nil
}

// quota returns a sponsor's servers, and whether it may have no more.
func (p *Pool) quota(sponsor string) (own []*server, full bool) {
	sponsored := 0
	for _, s := range p.running {
		if s.caller.Sponsor == sponsor {
			own = append(own, s)
		}
		if s.caller.Sponsor != "" {
			sponsored++
		}
	}
	if sponsor == "" {
		return own, len(own) >= maxUnsponsored
	}
	return own, len(own) >= maxPerSponsor || sponsored >= maxSponsored
}

// idlest returns a server that is stopping, or else the one that has been idle longest, or nil if
// all are in use. Eviction is needed because many clients never end their sessions.
func idlest(servers []*server) (found *server) {
	var oldest time.Time
	for _, s := range servers {
		if s.ctx.Err() != nil {
			return s
		}
		if since, idle := s.idleSince(); idle && (found == nil || since.Before(oldest)) {
			found, oldest = s, since
		}
	}
	return found
}

func (p *Pool) forget(s *server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.running = slices.DeleteFunc(p.running, func(other *server) bool { return other == s })
}

// endAll ends the servers that match, and returns them.
func (p *Pool) endAll(why error, match func(*server) bool) (ended []*server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.running {
		if match(s) {
			s.stop(why)
			ended = append(ended, s)
		}
	}
	return ended
}

// Sweep ends the processes that have been idle for long.
func (p *Pool) Sweep() {
	p.endAll(errIdle, func(s *server) bool {
		since, idle := s.idleSince()
		return idle && p.now().Sub(since) >= idleTime
	})
}

// Keep ends the processes whose route was removed or changed.
func (p *Pool) Keep(routes []config.Route) {
	p.endAll(errReconfigured, func(s *server) bool {
		return !slices.ContainsFunc(routes, func(r config.Route) bool { return reflect.DeepEqual(&r, s.route) })
	})
}

// Close returns once every process is gone.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	for _, s := range p.endAll(errStopped, func(*server) bool { return true }) {
		<-s.gone
	}
}
