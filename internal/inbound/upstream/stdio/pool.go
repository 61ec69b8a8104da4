// Package stdio runs a command as an MCP server.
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

// Bounds on processes. Strangers are counted apart, so they take no peer's place.
const (
	maxPerSponsor = 16
	maxSponsored  = 64
	maxStrangers  = 4

	idleTime = 10 * time.Minute
)

// identityFields are the facts about a caller that outlast its token, and so
// can stand in an environment.
var identityFields = []string{
	"Parley-Caller", "Parley-Peer", "Parley-Grants", "Parley-Tier", "Parley-Key", "Parley-On-Behalf-Of", "Parley-Aip",
	"Parley-Issuer", "Parley-Subject",
}

// A Caller is whom a process runs for.
type Caller struct {
	// ID is a stable identity, or "" for one who proved none.
	ID string
	// Sponsor is the peer or issuer on whose trust it calls, or "" for a
	// stranger. Processes are counted by it, since an issuer can make up delegates.
	Sponsor string
}

// A Pool runs the routes' commands. It is safe for concurrent use.
type Pool struct {
	log hclog.Logger
	now func() time.Time
	// chatter is what all servers together may write to the log.
	chatter  *rate.Limiter
	unlogged atomic.Int64

	mu sync.Mutex
	// running keeps a server until its process is gone, so that the dying count too.
	running []*server
	closed  bool
}

// NewPool returns a pool that logs what its servers write to stderr.
func NewPool(log hclog.Logger, now func() time.Time) *Pool {
	return &Pool{log: log, now: now, chatter: rate.NewLimiter(linesPerSecond, linesAtOnce)}
}

// Upstream returns a route's command as a Streamable HTTP server for one
// caller. It takes messages of up to limit bytes from the process.
func (p *Pool) Upstream(route *config.Route, caller Caller, limit int) http.RoundTripper {
	return &upstream{p, route, caller, limit}
}

// A tenancy is all that a process was started with. It serves no request with another.
type tenancy struct {
	route    *config.Route
	caller   Caller
	identity []string
	// client is what the caller calls itself. A session keeps its first name.
	client string
}

func identity(h http.Header) (env []string) {
	for _, name := range identityFields {
		if value := h.Get(name); value != "" {
			env = append(env, strings.ToUpper(strings.ReplaceAll(name, "-", "_"))+"="+value)
		}
	}
	return env
}

// environment is ours, less what leads to our socket or could pass for a caller.
func (t tenancy) environment() []string {
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(strings.ToUpper(v), "PARLEY_") })
	if t.client != "" {
		inherited = append(inherited, "PARLEY_CLIENT="+t.client)
	}
	return append(inherited, t.identity...)
}

func (t tenancy) equal(other tenancy) bool {
	return t.caller == other.caller && slices.Equal(t.identity, other.identity) && reflect.DeepEqual(t.route, other.route)
}

// find returns the server of a session, or the sessionless one for "". The caller holds p.mu.
func (p *Pool) find(t tenancy, session string) *server {
	for _, s := range p.running {
		if s.session == session && s.life.Err() == nil && !s.single && s.equal(t) && (session != "" || s.client == t.client) {
			s.hold()
			return s
		}
	}
	return nil
}

// resume returns a session's server, held, or nil.
func (p *Pool) resume(t tenancy, session string) *server {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.find(t, session)
}

// acquire returns a held server: a new session's, or the sessionless one.
func (u *upstream) acquire(ctx context.Context, t tenancy, withSession bool) (*server, error) {
	session := ""
	if withSession {
		session = rand.Text()
	}
	for {
		s, leaving, err := u.pool.place(t, session, u.limit)
		if leaving == nil {
			return s, err
		}
		select {
		case <-leaving.gone:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// place finds or starts a server, or else returns one that is making room.
func (p *Pool) place(t tenancy, session string, limit int) (s, leaving *server, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s = p.find(t, session); s != nil {
		return s, nil, nil
	} else if p.closed {
		return nil, nil, errStopped
	}
	if own, full := p.share(t.caller.Sponsor); full {
		if leaving = idlest(own); leaving == nil {
			return nil, nil, fault.RateLimited.Errorf("no more processes may run for this caller")
		}
		leaving.end(errIdle)
		return nil, leaving, nil
	}
	if s, err = p.start(t, session, limit); err != nil {
		return nil, nil, err
	}
	p.running = append(p.running, s)
	return s, nil, nil
}

// share returns a sponsor's servers, and whether it may have no more.
func (p *Pool) share(sponsor string) (own []*server, full bool) {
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
		return own, len(own) >= maxStrangers
	}
	return own, len(own) >= maxPerSponsor || sponsored >= maxSponsored
}

// idlest returns the server that will be missed least, or nil if all are in use.
// Many clients never end their sessions.
func idlest(servers []*server) (found *server) {
	var oldest time.Time
	for _, s := range servers {
		if s.life.Err() != nil {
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
			s.end(why)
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

// Keep ends the processes whose route is no longer among these, as it was.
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
