package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/localapi"
)

// findTime is how long the local network has to answer.
const findTime = 2 * time.Second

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

func peerFindCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "find",
		Short: "List the agents on the local network",
		Long: `Ask the local network, by mDNS, for agents that have "p2p.mdns" set. Anyone
there can claim any name and AID: confirm the AID with its owner before you pin
it.`,
		Example: "  parley peer find",
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			peers, err := b.Peers(cmd.Context())
			if err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), findTime)
			defer cancel()
			found, err := p2p.Find(ctx)
			return out.result(map[string]any{"found": found}, err, func() { showFound(out, found, peers) })
		}),
	}
}

func showFound(out *output, found []p2p.Advert, peers []localapi.Peer) {
	if len(found) == 0 {
		out.notef("No agent answered. Only those with `p2p: {mdns: true}` do.")
		return
	}
	pinnedAs := map[string]string{}
	for _, p := range peers {
		pinnedAs[p.AID] = p.Name
	}
	rows := [][]string{{"NAME", "CLAIMED AID", "ENDPOINTS", "THAT AID IS PINNED AS"}}
	for _, a := range found {
		rows = append(rows, []string{a.Name, a.AID.String(), strings.Trim(fmt.Sprint(a.Endpoints), "[]"), pinnedAs[a.AID.String()]})
	}
	out.table(rows)
	out.notef("Confirm an AID with its owner before you run `parley peer add NAME AID ENDPOINT...`.")
}
