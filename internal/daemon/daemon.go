// Package daemon wires the parts together, and starts, reloads and stops them.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/control/apiserver"
	"github.com/parley-agents/parley/internal/control/metrics"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/oidc"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/inbound/upstream/stdio"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/outbound"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
)

// Options say which daemon to start. Only Home is required.
type Options struct {
	Home home.Dir
	// ConfigFile must exist if it is set. The default is the home's own, if any.
	ConfigFile string
	Flags      config.Flags
	// Socket wins over every other source of the socket's path.
	Socket string
	Logger hclog.Logger
	Now    func() time.Time
	// Network serves the fetches that a caller can cause.
	Network fetch.Network
}

// LoadConfig reads the configuration that a daemon with these options would.
func (o Options) LoadConfig() (*config.Config, error) { return o.reloadConfig(&config.Config{}) }

func (o Options) reloadConfig(inForce *config.Config) (*config.Config, error) {
	path := o.ConfigFile
	if path == "" && home.Exists(o.Home.ConfigFile()) {
		path = o.Home.ConfigFile()
	}
	// Running without its routes would open every path to whoever holds `call`.
	if path == "" {
		if misnamed := o.Home.MisnamedConfig(); misnamed != "" {
			return nil, fault.ConfigInvalid.Errorf("%s would not be read", misnamed).WithRemedy("Rename it to parley.yaml.")
		}
	}
	return config.Reload(path, o.Flags, inForce)
}

// A Daemon is one running sidecar.
type Daemon struct {
	opts    Options
	started time.Time
	// first is the configuration that the listeners were opened with.
	first                *config.Config
	listen, socket       string
	forwardAuth, monitor string

	self     *self.Self
	tokens   *aip.Service
	owners   *owners.Table
	commands *stdio.Pool
	gate     *inbound.Gate
	inbound  *inbound.Handler
	outbound *outbound.Client
	p2p      *p2p.Host // or nil
	log      *audit.Log
	metrics  *metrics.Metrics
	replica  *replica // or nil

	servers []*server
	http3   http3Side
	// stopping ends when the drain begins, and calls when it is over.
	stopping, calls     context.Context
	beginStop, endCalls context.CancelFunc
	background          sync.WaitGroup
	// serving is shared by the handlers, which net/http may start even after Close.
	serving sync.RWMutex
	closers []func() error

	rotating sync.Mutex
	changing sync.Mutex // orders reloads and edits
	stamp    string     // of the files as they were last read
	// badConfig is set while the configuration in force is older than its file.
	badConfig bool

	mu       sync.Mutex
	problems map[string]error // by the part that has one
}

// Start returns once the daemon answers. In a new home it makes the identity.
func Start(opts Options) (*Daemon, error) {
	if opts.Logger == nil {
		opts.Logger = hclog.NewNullLogger()
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	d := &Daemon{opts: opts, started: opts.Now(), problems: map[string]error{}}
	d.stopping, d.beginStop = context.WithCancel(context.Background())
	d.calls, d.endCalls = context.WithCancel(context.Background())
	if err := d.start(); err != nil {
		_ = d.release()
		return nil, err
	}
	return d, nil
}

func (d *Daemon) start() (err error) {
	dir := d.opts.Home
	if d.first, err = d.opts.LoadConfig(); err != nil {
		return err
	}
	d.socket = cmp.Or(d.opts.Socket, dir.Socket(d.first.Socket.Path))
	if err := errors.Join(checkSocketPath(d.socket), dir.Make()); err != nil {
		return err
	}
	lock, err := dir.LockDaemon()
	if err != nil {
		return err
	}
	d.onRelease(lock.Close)

	id, err := d.identity()
	if err != nil {
		return err
	}
	if err := d.checkFormats(id); err != nil {
		return err
	}
	d.stamp = d.stampFiles(d.first)
	snapshot, err := trust.Read(dir, d.first, id.AID)
	if err != nil {
		return err
	}
	network, err := d.listenTCP()
	if err != nil {
		return err
	}
	d.onRelease(closeListener(network))
	api, err := d.wire(id, snapshot)
	if err != nil {
		return err
	}
	front, err := d.listenForwardAuth()
	if err != nil {
		return err
	}
	if err := d.startP2P(id); err != nil {
		return err
	}
	if err := d.serveMonitor(d.metrics); err != nil {
		return err
	}
	local, err := d.listenLocal()
	if err != nil {
		return err
	}
	d.tidy()
	d.warnOfClosedDirectory()
	d.warnOfConfig(d.first)
	d.checkReplicas()
	d.serve(network, local, api)
	d.serveForwardAuth(front)
	d.background.Go(d.followReplicas)
	d.background.Go(d.maintain)
	d.background.Go(d.renew)
	d.background.Go(d.retryNotices)
	return nil
}

// wire opens the stores and builds each part on the ones below it.
func (d *Daemon) wire(id *keystore.Identity, snapshot *trust.Snapshot) (*apiserver.Server, error) {
	dir, now := d.opts.Home, d.opts.Now
	public, err := publicOrigin(d.first, d.listen)
	if err != nil {
		return nil, err
	}
	db, err := store.Open(dir.StoreFile(), now)
	if err != nil {
		return nil, err
	}
	d.onRelease(db.Close)
	local, err := replay.Open(dir.ReplayDir(), now)
	if err != nil {
		return nil, err
	}
	d.onRelease(local.Close)
	seen, err := d.joinReplicas(id, db, local)
	if err != nil {
		return nil, err
	}
	if d.log, err = audit.Open(dir.LogFile(), int64(d.first.Limits.Log), id.Companion, now); err != nil {
		return nil, err
	}
	d.onRelease(d.log.Close)

	if d.self, err = self.New(id, public, trust.NewCurrent(snapshot), db, now); err != nil {
		return nil, err
	}
	d.metrics = d.newMetrics()
	d.log.Observe = d.metrics.Observe
	d.self.Follow, d.self.FetchRevocation, d.self.Judged = d.follow, d.fetchRevocation, d.logVerdict
	d.self.Issuers, d.self.Minter = oidc.NewIssuers(d.stopping, d.opts.Network, now), oidc.NewMinter(d.opts.Network, now)
	d.self.Issuers.Refresh(snapshot)
	// Peers may have been removed while no daemon ran. A replica must first hear the others.
	if d.replica == nil {
		err = d.self.TrustChanged()
	}
	if err := errors.Join(err, d.self.Current().Renew(d.stopping)); err != nil {
		return nil, err
	}
	if d.tokens, err = aip.New(d.self, dir, db, d.opts.Network); err != nil {
		return nil, err
	}
	if d.owners, err = owners.Open(db, now); err != nil {
		return nil, err
	}
	if d.gate, err = inbound.NewGate(d.self, d.tokens, seen, d.owners, d.log, d.warn, string(dir)); err != nil {
		return nil, err
	}
	if d.replica != nil {
		d.gate.Parking = redisstore.NewValues(d.replica.redis)
	}
	d.commands = stdio.NewPool(d.opts.Logger, now)
	d.inbound = inbound.NewHandler(d.gate, d.commands)
	d.outbound = outbound.NewClient(d.self, d.tokens, d.log, string(dir))
	d.tokens.Peers = d.outbound
	d.onRelease(func() error {
		d.commands.Close()
		d.inbound.Close()
		d.outbound.Close()
		return nil
	})
	return &apiserver.Server{
		Self: d.self, Tokens: d.tokens, Outbound: d.outbound, Gate: d.gate, Log: d.log,
		Status: d.Status, Edit: d.edit, Rotate: d.rotate, Stopping: d.stopping,
		Ready: d.ready, Doctor: d.diagnose, Metrics: d.metrics,
	}, nil
}

func (d *Daemon) onRelease(f func() error) { d.closers = append(d.closers, f) }

func closeListener(l net.Listener) func() error {
	return func() error {
		l.Close() // its server may have done so
		return nil
	}
}

// Stop takes no more calls, lets those under way finish until ctx ends, and
// frees the home.
func (d *Daemon) Stop(ctx context.Context) error {
	d.beginStop()
	// The network goes first, since the agent may need the socket to finish a call.
	drained := d.drainHTTP3(ctx)
	for i, server := range d.servers {
		if i == len(d.servers)-1 {
			drained()
		}
		server.drain(ctx)
	}
	d.endCalls()
	d.background.Wait()
	d.serving.Lock()
	defer d.serving.Unlock()
	return d.release()
}

func (d *Daemon) release() (err error) {
	d.beginStop()
	d.endCalls()
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer())
	}
	d.closers = nil
	return err
}
