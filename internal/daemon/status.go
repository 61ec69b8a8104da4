package daemon

import (
	"context"
	"errors"
	"maps"
	"runtime/debug"
	"slices"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// report notes a part's problem, or with nil that it has none.
func (d *Daemon) report(part string, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(d.problems, part)
		return
	}
	if old := d.problems[part]; old == nil || old.Error() != err.Error() {
		d.opts.Logger.Error(part+" failed", "error", err)
	}
	d.problems[part] = err
}

func (d *Daemon) hasProblem(part string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.problems[part] != nil
}

// warn tells the operator of a likely mistake that stops no call.
func (d *Daemon) warn(err error) {
	warning := fault.From(err)
	d.opts.Logger.Warn(warning.Reason(), "code", string(warning.Code), "remedy", warning.Remedy())
}

func (d *Daemon) warnOfConfig(cfg *config.Config) {
	for _, warning := range cfg.Warnings() {
		d.warn(warning)
	}
	if err := cfg.CheckUsable(); err != nil {
		d.warn(err)
	}
}

// Status describes the daemon.
func (d *Daemon) Status() localapi.Status {
	d.report("certificate", d.self.CheckCertificate()) // no timer has run during a sleep
	snapshot := d.self.Trust.Load()
	status := localapi.Status{
		Identity: describe(d.self.Current().Identity, d.self.Origin), Version: Version(), StartedAt: d.started.UTC(),
		Listen: d.listen, Socket: d.socket, Upstream: snapshot.Config.Upstream.String(),
		Store: d.first.Store.String(), ForwardAuth: d.forwardAuth, Monitor: d.monitor,
		Peers: snapshot.Len(), Problems: []localapi.Error{}, Issuers: d.issuers(snapshot),
	}
	if d.p2p != nil {
		status.Endpoints = withMultiaddrs(status.Endpoints, d.first, d.p2p.Addresses())
	}
	status.HTTP3, status.Paths = d.http3.state, d.paths()
	if status.Upstream == "" && snapshot.Config.Serves() {
		status.Upstream = "stdio"
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, part := range slices.Sorted(maps.Keys(d.problems)) {
		p := problem.Local(d.problems[part])
		status.Problems = append(status.Problems, localapi.Error{Code: p.Code, Detail: p.Detail, Remedy: p.Remedy})
	}
	return status
}

func (d *Daemon) paths() (list []localapi.Path) {
	uses := d.outbound.PathsInUse()
	for _, peer := range slices.Sorted(maps.Keys(uses)) {
		use := uses[peer]
		list = append(list, localapi.Path{Peer: peer, Path: use.Kind, Endpoint: use.Origin.String(), RoundTripMS: float64(use.RoundTrip.Microseconds()) / 1000})
	}
	return list
}

func (d *Daemon) issuers(s *trust.Snapshot) (issuers []localapi.Issuer) {
	reason := func(err error) string {
		if err == nil {
			return ""
		}
		return fault.From(err).Reason()
	}
	for _, state := range d.self.Issuers.Refresh(s) {
		issuers = append(issuers, localapi.Issuer{Issuer: state.Issuer, Use: "verify", Ready: state.Keys > 0, Error: reason(state.Err)})
	}
	if own := s.Config.OIDC; own != nil {
		err := d.self.Minter.Err()
		issuers = append(issuers, localapi.Issuer{Issuer: own.Issuer, Use: "mint", Ready: err == nil, Error: reason(err)})
	}
	return issuers
}

// Version returns the module's version, which the go command derives from the tag or commit that was built.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
