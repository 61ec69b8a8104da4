package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/control/doctor"
	"github.com/parley-agents/parley/internal/control/metrics"
	"github.com/parley-agents/parley/internal/credential/oidc"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// An agent that has not answered in this time would not serve a call either.
const readyTimeout = time.Second

// A monitor describes a running daemon, for its status, its probes and `doctor`.
type monitor struct {
	opts Options
	// start is the configuration that the daemon started with, and fixed is the status that never changes.
	start  *config.Config
	fixed  localapi.Status
	origin origin.Origin

	keys     *keystore.Current
	trust    *trust.Current
	root     *rootKey
	problems *problems
	stopping context.Context
	issuers  *oidc.Issuers
	minter   *oidc.Minter
	peers    *peer.Client
	warnings func() []error
}

func (m *monitor) identity() localapi.Identity {
	id := describe(m.keys.Load().Identity, m.origin)
	if host := m.peers.P2P; host != nil {
		id.Endpoints = withMultiaddrs(id.Endpoints, m.start, host.Addresses())
	}
	return id
}

func (m *monitor) status() localapi.Status {
	m.problems.report("certificate", m.root.checkCertificate()) // no timer runs while a laptop sleeps
	s, status := m.trust.Load(), m.fixed
	status.Identity, status.Peers, status.Issuers = m.identity(), s.Len(), m.describeIssuers(s)
	status.Upstream, status.Problems = s.Config.Upstream.String(), []localapi.Error{}
	if status.Upstream == "" && s.Config.Serves() {
		status.Upstream = "stdio"
	}
	uses := m.peers.Pool.PathsInUse()
	for _, name := range slices.Sorted(maps.Keys(uses)) {
		use := uses[name]
		status.Paths = append(status.Paths, localapi.Path{
			Peer: name, Path: use.Kind, Endpoint: use.Origin.String(), RoundTripMS: float64(use.RoundTrip.Microseconds()) / 1000,
		})
	}
	for _, err := range m.problems.list() {
		p := problem.Local(err)
		status.Problems = append(status.Problems, localapi.Error{Code: p.Code, Detail: p.Detail, Remedy: p.Remedy})
	}
	return status
}

func (m *monitor) describeIssuers(s *trust.Snapshot) (issuers []localapi.Issuer) {
	reason := func(err error) string {
		if err == nil {
			return ""
		}
		return fault.From(err).Reason()
	}
	for _, state := range m.issuers.Refresh(s) {
		issuers = append(issuers, localapi.Issuer{Issuer: state.Issuer, Use: "verify", Ready: state.Keys > 0, Error: reason(state.Err)})
	}
	if own := s.Config.OIDC; own != nil {
		err := m.minter.Err()
		issuers = append(issuers, localapi.Issuer{Issuer: own.Issuer, Use: "mint", Ready: err == nil, Error: reason(err)})
	}
	return issuers
}

// ready reports why a call might fail now, through a fault on this side.
func (m *monitor) ready(ctx context.Context) error {
	if m.stopping.Err() != nil {
		return fault.NotReady.Errorf("the daemon is stopping")
	}
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	// After a laptop has slept, no timer has yet noticed what expired.
	err := errors.Join(m.root.renew(ctx, m.keys.Load()), m.root.checkCertificate(), doctor.Upstream(ctx, m.trust.Load().Config.Upstream))
	return errors.Join(err, errors.Join(m.problems.list(advisory...)...))
}

func (m *monitor) diagnose(ctx context.Context) localapi.Diagnosis {
	return doctor.Examine(ctx, doctor.Sidecar{
		Home: m.opts.Home, Status: new(m.status()), Identity: m.keys.Load().Identity, Trust: m.trust.Load(), Now: m.opts.Now,
		Origin: m.origin, Noticed: m.warnings(),
		Ping: func(ctx context.Context, name string) (time.Duration, error) {
			session, err := m.peers.Ping(ctx, name)
			if err != nil {
				return 0, err
			}
			return session.ClockOffset, nil
		},
	})
}

func (m *monitor) gauges() []metrics.Gauge {
	ready := func() int {
		if m.ready(m.stopping) != nil {
			return 0
		}
		return 1
	}
	return []metrics.Gauge{
		{Name: "parley_ready", Help: "1 if the daemon is ready for calls.", Read: ready},
		{Name: "parley_problems", Help: "Problems that the status lists.", Read: func() int { return len(m.status().Problems) }},
		{Name: "parley_peers", Help: "Trusted peers.", Read: func() int { return m.trust.Load().Len() }},
		{Name: "parley_open_calls", Help: "Calls and streams under way, in and out.", Read: m.trust.OpenCalls},
	}
}

// handler serves probes and scrapes. It authenticates nobody, so it reveals only codes and counts.
func (m *monitor) handler(scrapes http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", scrapes)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := m.ready(r.Context()); err != nil {
			http.Error(w, string(fault.CodeOf(err)), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return mux
}

// advisory lists the parts whose problems stop no call, and so leave the daemon ready.
var advisory = []string{"reload", "settings change", "sweep", "revocation notices", "agent token", "key attestation"}

// problems holds the current failure of each part of the daemon, and tells the
// operator of each new one. It is safe for concurrent use.
type problems struct {
	logger hclog.Logger

	mu     sync.Mutex
	byPart map[string]error
}

func newProblems(logger hclog.Logger) *problems {
	return &problems{logger: logger, byPart: map[string]error{}}
}

// report records a part's problem, or with nil that it has none.
func (p *problems) report(part string, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(p.byPart, part)
		return
	}
	if old := p.byPart[part]; old == nil || old.Error() != err.Error() {
		p.logger.Error(part+" failed", "error", err)
	}
	p.byPart[part] = err
}

// list returns the problems in the order of their parts' names, except those of the parts to skip.
func (p *problems) list(skip ...string) (list []error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, part := range slices.Sorted(maps.Keys(p.byPart)) {
		if !slices.Contains(skip, part) {
			list = append(list, p.byPart[part])
		}
	}
	return list
}

// reloaded records the outcome of a reload.
func (p *problems) reloaded(cfg *config.Config, err error) {
	p.report("reload", err)
	if err == nil {
		p.logger.Info("reloaded")
		p.warnOfConfig(cfg)
	}
}

// warn tells the operator of a likely mistake that stops no call.
func (p *problems) warn(err error) {
	warning := fault.From(err)
	p.logger.Warn(warning.Reason(), "code", string(warning.Code), "remedy", warning.Remedy())
}

func (p *problems) warnOfConfig(cfg *config.Config) {
	for _, warning := range cfg.Warnings() {
		p.warn(warning)
	}
	if err := cfg.CheckUsable(); err != nil {
		p.warn(err)
	}
}
