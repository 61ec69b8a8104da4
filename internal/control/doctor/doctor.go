// Package doctor looks for what is wrong with a sidecar, and says how to fix it. Start with [Examine].
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
	"github.com/parley-agents/parley/transport"
)

const probeTimeout = 5 * time.Second

// A Sidecar is what to examine. Identity is nil if KeyErr is set, and Trust is nil if ConfigErr is.
type Sidecar struct {
	Home     home.Dir
	Identity *keystore.Identity
	Trust    *trust.Snapshot
	Now      func() time.Time

	KeyErr, ConfigErr, Stopped error

	// The other fields are set only if the daemon is running. Ping returns the peer's clock minus ours.
	Status *localapi.Status
	Origin origin.Origin
	// Noticed are the mistakes in the configuration that its traffic has shown.
	Noticed []error
	Ping    func(ctx context.Context, peer string) (time.Duration, error)
}

type examination struct {
	Sidecar
	localapi.Diagnosis
}

// Examine makes every check that it can. It shakes hands with each peer that has an endpoint.
func Examine(ctx context.Context, p Sidecar) localapi.Diagnosis {
	e := &examination{Sidecar: p}
	e.Weaker, e.Warnings = []localapi.WeakerMode{}, []localapi.Error{}
	e.add("daemon", p.Stopped, "running")
	e.checkKey()
	e.add("permissions", e.permissions(), "only this user can read the key or change trust")
	if p.ConfigErr != nil {
		e.add("config", p.ConfigErr, "")
	}
	if p.Trust != nil {
		if err := p.Trust.Config.CheckUsable(); err != nil {
			e.add("config", err, "")
		}
		for _, warning := range slices.Concat(p.Trust.Config.Warnings(), p.Noticed) {
			d := problem.Local(warning)
			e.Warnings = append(e.Warnings, localapi.Error{Code: d.Code, Detail: d.Detail, Remedy: d.Remedy})
		}
		e.Weaker = weakerModes(p.Trust)
		e.checkUpstream(ctx)
	}
	if p.Status != nil {
		e.checkURL(ctx)
		e.checkStatus()
		e.checkPeers(ctx)
	}
	return e.Diagnosis
}

// add records a check. If err is nil, the format describes what the check found.
func (e *examination) add(name string, err error, format string, args ...any) {
	check := localapi.Check{Name: name, OK: err == nil, Detail: fmt.Sprintf(format, args...)}
	if err != nil {
		p := problem.Local(err)
		check.Code, check.Detail, check.Remedy = p.Code, p.Detail, p.Remedy
	}
	e.Checks = append(e.Checks, check)
}

func (e *examination) checkKey() {
	if e.KeyErr != nil {
		e.add("key", e.KeyErr, "")
		return
	}
	probe := []byte("parley doctor: does the root key sign?")
	signature, err := e.Identity.Root.Sign(probe)
	if err == nil && !e.Identity.AID.Key().Verify(probe, signature) {
		err = fault.StateDamaged.Errorf("the root key's signature does not verify")
	}
	e.add("key", err, "%s in a %s, and it signs", e.Identity.AID.Key().Algorithm(), e.Identity.Kind)
}

func (e *examination) permissions() error {
	forbidden := map[string]os.FileMode{string(e.Home): 0o002, e.Home.Path("identity.json"): 0o077, e.Home.PeersFile(): 0o002, e.Home.StoreFile(): 0o002}
	var err error
	for path, bits := range forbidden {
		if home.Exists(path) {
			err = cmp.Or(err, statefile.CheckMode(path, bits))
		}
	}
	if e.Trust == nil || runtime.GOOS == "windows" {
		return err
	}
	for _, path := range e.Trust.Config.Files {
		if info, errStat := os.Stat(path); errStat == nil && info.Mode()&0o002 != 0 {
			return fault.StateExposed.Errorf("every user can write to %s, and so change whom we trust", path).WithRemedy("Run `chmod o-w` on it.")
		}
	}
	return err
}

// Upstream reports why no connection can be made to the agent, if there is one.
func Upstream(ctx context.Context, u config.Upstream) error {
	if u.Origin.IsZero() {
		return nil
	}
	network, address := "tcp", u.Origin.Address()
	if u.Socket != "" {
		network, address = "unix", u.Socket
	}
	conn, err := (&net.Dialer{Timeout: probeTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return fault.UpstreamUnreachable.Errorf("%s: %w", u, err).WithRemedy("Start the agent, or correct `upstream`.")
	}
	return conn.Close()
}

func (e *examination) checkUpstream(ctx context.Context) {
	if u := e.Trust.Config.Upstream; !u.Origin.IsZero() {
		e.add("upstream", Upstream(ctx, u), "%s takes connections", u)
	}
}

// checkURL connects to our public origin as a peer would.
func (e *examination) checkURL(ctx context.Context) {
	err := e.fetchOwnManifest(ctx)
	if err != nil {
		err = fault.Unreachable.Errorf("%s does not lead to this daemon from here: %s", e.Origin, fault.From(err).Reason()).
			WithRemedy("Correct `url`, or its DNS and port forwarding. If only peers can reach it, run `parley ping` on one.")
	}
	e.add("url", err, "%s leads to this daemon", e.Origin)
}

func (e *examination) fetchOwnManifest(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	pool := transport.NewRoundTripper(transport.Trust{Key: e.Identity.AID.Key(), Roots: e.Trust.Config.Roots, Now: e.Now})
	defer pool.CloseIdleConnections()
	resp, err := pool.RoundTrip((&http.Request{URL: e.Origin.URL(manifest.WellKnownPath), Header: http.Header{}}).WithContext(ctx))
	if err != nil {
		return err
	}
	document, err := fetch.Body(resp)
	if err != nil {
		return err
	}
	m, err := manifest.VerifyDocument(document, e.Now())
	if err == nil && m.AID != e.Identity.AID {
		return fmt.Errorf("it serves the Manifest of %s", m.AID)
	}
	return err
}

func (e *examination) checkStatus() {
	for _, p := range e.Status.Problems {
		name := "status"
		if p.Code == string(fault.StoreUnavailable) {
			name = "store"
		}
		e.Checks = append(e.Checks, localapi.Check{Name: name, Code: p.Code, Detail: p.Detail, Remedy: p.Remedy})
	}
	if !slices.ContainsFunc(e.Checks, func(c localapi.Check) bool { return c.Name == "store" }) {
		probe := e.Home.Path("doctor.probe")
		e.add("store", errors.Join(statefile.Write(probe, make([]byte, 64<<10)), os.RemoveAll(probe)), "%s, and the home can be written", cmp.Or(e.Status.Store, "embedded"))
	}
	for _, i := range e.Status.Issuers {
		var err error
		if i.Error != "" {
			err = fault.KeyResolutionFailed.Errorf("%s", i.Error).WithRemedy("Check the issuer's URL, `ca`, and that the provider is up.")
		}
		e.add("issuer "+i.Issuer, err, "ready to %s", i.Use)
	}
}

// maxNamed bounds the peers that each get a line.
const maxNamed = 20

type pinged struct {
	offset time.Duration
	err    error
}

// checkPeers also checks our clock, since it only has to agree with theirs.
func (e *examination) checkPeers(ctx context.Context) {
	var results sync.Map
	reached, unreached := trust.Reach(ctx, e.Trust.Reachable(), func(ctx context.Context, name string) error {
		var r pinged
		if peer := e.Trust.ByName(name); !peer.AID.IsZero() || peer.Entry.Issuer != "" {
			r.offset, r.err = e.Ping(ctx, name)
			results.Store(name, r)
		}
		return r.err
	})
	var worst time.Duration
	var errClock error
	compared, handshakes := 0, 0
	for i, name := range slices.Concat(unreached, reached) {
		value, tried := results.Load(name)
		r, _ := value.(pinged)
		if !tried {
			continue // this peer does not speak AITP
		}
		handshakes++
		if errors.Is(r.err, context.DeadlineExceeded) {
			r.err = fault.Unreachable.Errorf("no handshake in time").WithRemedy("Run `parley ping %s`.", name)
		}
		if errors.Is(r.err, fault.ClockDisagreement) {
			errClock = cmp.Or(errClock, r.err)
		} else if r.err == nil {
			worst, compared = max(worst, r.offset.Abs()), compared+1
		}
		if i < maxNamed {
			e.add("peer "+name, r.err, "shakes hands")
		}
	}
	var errPeers error
	if len(unreached) > 0 {
		errPeers = fault.Unreachable.Errorf("%d of %d peers failed the handshake", len(unreached), handshakes).
			WithRemedy("Run `parley ping NAME` for the cause, and `parley peer remove NAME` for a peer that is gone.")
	}
	e.add("peers", errPeers, "%d in all; a handshake was tried with %d, and none failed", e.Trust.Len(), handshakes)
	if compared == 0 {
		e.add("clock", errClock, "%s; no peer's was at hand to compare", e.Now().UTC().Format(time.RFC3339))
	} else {
		e.add("clock", errClock, "within %s of each peer that answered", max(worst, time.Second))
	}
}
