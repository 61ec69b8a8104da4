package main

import (
	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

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
