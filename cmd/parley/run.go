package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strings"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/localapi"
)

// drainTime is how long calls under way have to finish after SIGTERM.
const drainTime = 10 * time.Second

func runCommand(out *output, loc *locator) *cobra.Command {
	var (
		flags      config.Flags
		configFile string
	)
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the daemon",
		Long: `Run the daemon in the foreground. In a new home it first makes an identity.

A flag wins over the configuration file. SIGHUP, or a change to the file,
reloads it. SIGTERM gives calls under way ten seconds to finish.`,
		Example: `  parley run --name alice
  parley run --name bob --listen :8443 --url https://bob.lan:8443 --upstream http://127.0.0.1:8080`,
		RunE: loc.withHome(func(cmd *cobra.Command, opts daemon.Options, _ []string) error {
			opts.Flags, opts.ConfigFile, opts.Logger = flags, configFile, out.logger()
			return run(cmd.Context(), opts)
		}),
	}
	cmd.Flags().StringVar(&flags.Name, "name", "", "the `NAME` that peers are offered for this agent")
	cmd.Flags().StringVar(&flags.Listen, "listen", "", "the `ADDR` at which peers reach this agent, as HOST:PORT; port 0 picks a free one (default "+config.DefaultListen+")")
	cmd.Flags().StringVar(&flags.URL, "url", "", "the public `URL` of the listener, without a path")
	cmd.Flags().StringVar(&flags.Upstream, "upstream", "", "the `URL` of the agent, to which allowed calls go: http://, https:// or unix://")
	cmd.Flags().StringVar(&configFile, "config", "", "the configuration `FILE` (default: parley.yaml in the home, if it is there)")
	return cmd
}

func run(ctx context.Context, opts daemon.Options) error {
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)
	d, err := daemon.Start(opts)
	if err != nil {
		return err
	}
	status := d.Status()
	opts.Logger.Info("ready", "name", status.Name, "aid", status.AID, "listen", status.Listen, "url", status.Endpoints[0], "socket", status.Socket)
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // there may be no systemd
	tuneGC()
	for {
		select {
		case <-hangup:
			_ = d.Reload() // it logs its own failure
		case <-ctx.Done():
			opts.Logger.Info("stopping")
			_, _ = systemd.SdNotify(false, systemd.SdNotifyStopping)
			drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
			defer cancel()
			return d.Stop(drain)
		}
	}
}

func statusCommand(out *output, loc *locator) *cobra.Command {
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say whether the daemon is up and well",
		Long: `Say whether the daemon is up and well. The exit status is 1 if it is down or has
a problem.`,
		Example: "  parley status\n  parley run & parley status --wait 10s",
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := loc.client(cmp.Or(wait, noWait))
			if err != nil {
				return err
			}
			status, err := client.Status(cmd.Context())
			if err != nil {
				return err
			}
			if err := out.print(status, func() { showStatus(out, status) }); err != nil || len(status.Problems) == 0 {
				return err
			}
			return &status.Problems[0]
		},
	}
	cmd.Flags().DurationVar(&wait, "wait", 0, "wait up to `DURATION` for the daemon to start")
	return cmd
}

func showStatus(out *output, s *localapi.Status) {
	out.linef("%s is running, since %s (parley %s)", s.Name, s.StartedAt.Local().Format(time.DateTime), s.Version)
	upstream := cmp.Or(s.Upstream, "none; this agent only calls out")
	rows := [][]string{
		{"  aid", s.AID}, {"  key", s.Key}, {"  url", listOr(s.Endpoints, "none")}, {"  listen", s.Listen},
		{"  upstream", upstream}, {"  socket", s.Socket}, {"  peers", fmt.Sprint(s.Peers)},
	}
	if s.Store != "" {
		rows = append(rows, []string{"  store", s.Store})
	}
	if s.ForwardAuth != "" {
		rows = append(rows, []string{"  forward-auth", s.ForwardAuth})
	}
	rows = append(rows, []string{"  http3", s.HTTP3})
	for _, p := range s.Paths {
		rows = append(rows, []string{"  path", fmt.Sprintf("%s at %s (%s, round trip %.1f ms)", p.Peer, p.Endpoint, pathNames[p.Path], p.RoundTripMS)})
	}
	for _, i := range s.Issuers {
		state := map[bool]string{true: "ready", false: "not ready"}[i.Ready] + " to " + i.Use
		rows = append(rows, []string{"  issuer", strings.TrimSuffix(i.Issuer+" is "+state+": "+i.Error, ": ")})
	}
	for _, p := range s.Problems {
		rows = append(rows, []string{"  problem", p.Error()})
	}
	out.table(rows)
}

func configCommand(out *output, loc *locator) *cobra.Command {
	var configFile string
	check := &cobra.Command{
		Use:     "check [FILE]",
		Short:   "Check the configuration and the peers, without starting",
		Example: "  parley config check\n  parley config check next.yaml",
		Args:    arguments(0, 1),
		RunE: loc.withHome(func(_ *cobra.Command, opts daemon.Options, args []string) error {
			opts.ConfigFile = configFile
			if len(args) > 0 {
				opts.ConfigFile = args[0]
			}
			if slices.Contains(args, "") {
				out.warnf("FILE is empty, so the default configuration is checked")
			}
			snapshot, err := daemon.Stopped(opts).Snapshot()
			if err != nil {
				return err
			}
			if err := snapshot.Config.CheckUsable(); err != nil {
				return err
			}
			files, routes := append([]string{}, snapshot.Config.Files...), len(snapshot.Config.Routes)
			warnings := []string{}
			for _, warning := range snapshot.Config.Warnings() {
				warnings = append(warnings, warning.Error())
				out.warnf("%s", warning)
				out.notef("parley: hint: %s", fault.From(warning).Remedy())
			}
			return out.print(map[string]any{"ok": true, "files": files, "peers": snapshot.Len(), "routes": routes, "warnings": warnings}, func() {
				out.linef("ok: %s (peers: %d, routes: %d)", listOr(files, "no configuration file, so the defaults apply"), snapshot.Len(), routes)
			})
		}),
	}
	check.Flags().StringVar(&configFile, "config", "", "the configuration `FILE`, as for \"parley run\"")
	return group("config", "Work with the configuration file", check)
}

// minGarbage is how much garbage may gather between collections, however small the live heap is.
const minGarbage = 10 << 20

// While unauthenticated connections are being evicted, and for floodCooldown afterwards, garbage is
// limited to floodPercent of the live heap. Go's default would double the memory that a flood
// takes.
const floodPercent, floodCooldown = 25, 10 * time.Second

// tuneGC adjusts the GC percentage after each collection. A busy daemon has a small live heap, and
// would otherwise collect every few hundred calls. A large heap may grow by half. If GOGC is set,
// it applies instead.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	var evictions uint64
	var flooded time.Time
	var afterCollection func(struct{})
	afterCollection = func(struct{}) {
		metrics.Read(live)
		// Go treats a heap below 4 MiB as 4 MiB.
		percent := max(50, int(100*minGarbage/max(live[0].Value.Uint64(), 4<<20))) //nolint:gosec // at most 250
		if n := connlimit.Evictions(); n != evictions {
			evictions, flooded = n, time.Now()
		}
		if time.Since(flooded) < floodCooldown {
			percent = floodPercent
		}
		debug.SetGCPercent(percent)
		runtime.AddCleanup(new([64]byte), afterCollection, struct{}{})
	}
	debug.FreeOSMemory() // release the garbage of starting up
	afterCollection(struct{}{})
}

func relayCommand(out *output, loc *locator) *cobra.Command {
	var flags config.P2P
	cmd := &cobra.Command{
		Use:   "relay",
		Short: "Run a relay for agents behind NAT",
		Long: `Run a libp2p relay in the foreground, and print what agents put in their
configuration. It serves the peers of its home, and follows "parley peer add"
and "parley peer remove" as it runs. It can neither read nor alter what it
carries.`,
		Example: `  parley relay
  parley relay --announce /dns/relay.example/udp/4001/quic-v1,/dns/relay.example/tcp/4001`,
		RunE: loc.withHome(func(cmd *cobra.Command, opts daemon.Options, _ []string) error {
			opts.Logger = out.logger()
			return daemon.RunRelay(cmd.Context(), opts, flags, func(addrs []p2paddr.Addr, peers int) error { return showRelay(out, addrs, peers) })
		}),
	}
	cmd.Flags().StringSliceVar(&flags.Listen, "listen", nil, "the `MULTIADDRS` to listen on (default: UDP and TCP port 4001)")
	cmd.Flags().StringSliceVar(&flags.Announce, "announce", nil, "the `MULTIADDRS` that agents are to dial, if they differ")
	return cmd
}

func showRelay(out *output, addrs []p2paddr.Addr, peers int) error {
	return out.print(map[string]any{"relays": addrs, "peers": peers}, func() {
		out.notef("Relaying for %d peers; `parley peer add` lists more. Each puts this in its parley.yaml:", peers)
		out.linef("p2p:")
		out.linef("  relays:")
		for _, addr := range addrs {
			out.linef("    - %s", addr)
		}
	})
}
