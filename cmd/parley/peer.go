package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/localapi"
)

func (c *cli) peerCommand() *cobra.Command {
	return group("peer", "Choose which agents to trust", c.peerAddCommand(), c.peerListCommand(), c.peerFindCommand(), c.peerRemoveCommand())
}

func (c *cli) peerAddCommand() *cobra.Command {
	var peer localapi.Peer
	cmd := &cobra.Command{
		Use:   "add NAME AID [ENDPOINT...]",
		Short: "Trust a peer, by pinning its key",
		Long: `Pin a peer's key, whether the daemon runs or not. The peer's "parley id" prints
this line. Both sides must pin each other.

To call the peer, give its endpoint. To be called by it, give --allow. Adding a
name again replaces its whole entry at once, and says what that dropped.

Leave the AID out for a peer that is known another way: by --issuer and
--subject, by --jkt, by --key-url, or, if it only issues tokens, by its AIP
identifier in the AID's place.`,
		Example: `  parley peer add bob aid:pubkey:… https://bob.lan:8443
  parley peer add alice aid:pubkey:… --allow call
  parley peer add ci aid:pubkey:… --allow 'reports.read,tool:*'
  parley peer add builds --issuer https://login.example --subject 'ci/*' --allow call
  parley peer add planner aip:web:acme.example/planner --may-delegate --allow tool:search`,
		Args: arguments(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := readPeer(cmd, &peer, args); err != nil {
				return err
			}
			if err := checkPeerName(peer.Name); err != nil {
				return err
			}
			trimEach(peer.Allow)
			trimEach(peer.Delegate)
			k, err := c.keeper(cmd.Context())
			if err != nil {
				return err
			}
			replaced := findPeer(cmd.Context(), k, peer.Name)
			stored, err := k.PutPeer(cmd.Context(), peer)
			if err != nil {
				return err
			}
			defer c.noteSurprises(peer, replaced, stored)
			return c.print(stored, func() {
				verb := "Pinned"
				if stored.Issuer != "" {
					verb = "Added"
				}
				c.linef("%s %s. It is reached at: %s. It is allowed: %s.",
					verb, stored.Name, listOr(stored.Endpoints, "no endpoint"), listOr(stored.Allow, "nothing"))
				if stored.MayDelegate && len(stored.Allow) == 0 {
					c.notef("parley: warning: %s has nothing to delegate; give --allow on the same line", stored.Name)
				}
				if stored.Bearer {
					c.notef("parley: warning: whoever copies one of %s's tokens can use it here", stored.Name)
				}
				if stored.UnsignedHops {
					c.notef("parley: warning: whoever copies one of %s's tokens can delegate it, in any name", stored.Name)
				}
			})
		},
	}
	cmd.Flags().StringSliceVar(&peer.Allow, "allow", nil, "the `CAPABILITIES` that it may use here, such as call; a final * covers a prefix")
	cmd.Flags().StringVar(&peer.Issuer, "issuer", "", "trust an identity at the OIDC provider `URL`, in place of an AID")
	cmd.Flags().StringArrayVar(&peer.OtherSubjects, "subject", nil, "its `SUBJECT` at --issuer, or a prefix that ends in *; may be repeated")
	cmd.Flags().StringVar(&peer.JKT, "jkt", "", "trust whoever signs calls with the key of this `THUMBPRINT`, in place of an AID")
	cmd.Flags().StringVar(&peer.KeyURL, "key-url", "", "trust whoever signs calls with a key published at `URL`, in place of an AID")
	cmd.Flags().BoolVar(&peer.MayDelegate, "may-delegate", false, "let it pass on to others what it is allowed")
	cmd.Flags().StringVar(&peer.AIP, "aip", "", "its AIP `ID`, if that is not the key of its AID")
	cmd.Flags().BoolVar(&peer.Bearer, "bearer", false, "weaker: accept its tokens from whoever has them, on calls that are not signed")
	cmd.Flags().BoolVar(&peer.UnsignedHops, "unsigned-hops", false, "weaker: accept hops on its tokens that their delegator did not sign")
	cmd.Flags().StringSliceVar(&peer.Delegate, "delegate", nil, "hand it these `CAPABILITIES` with each A2A call, in an AIP token")
	cmd.Flags().BoolVar(&peer.NoFollow, "no-follow", false, "keep this pin when it rotates its root key")
	cmd.Flags().BoolVar(&peer.MutualAuth, "mutual-auth", false, "send it nothing unless its aip:web document resolves and its certificate fits that domain")
	cmd.Flags().StringVar(&peer.AITP, "aitp", "", "speak only this `REVISION` of AITP with it: 0.1, in place of 0.3")
	cmd.Flags().BoolVar(&peer.UnsafeBarePoP, "unsafe-bare-pop", false, "use the AITP SDKs' proof of possession, which a third party can relay")
	return cmd
}

// readPeer takes a peer's name, identity and endpoints from the arguments.
func readPeer(cmd *cobra.Command, peer *localapi.Peer, args []string) error {
	peer.Name, peer.Endpoints = args[0], args[1:]
	if subjects := peer.OtherSubjects; len(subjects) > 0 {
		peer.Subject, peer.OtherSubjects = subjects[0], append([]string(nil), subjects[1:]...)
	}
	switch {
	case (peer.Issuer == "") != (peer.Subject == ""):
		return usage(cmd, "--issuer and --subject go together")
	case peer.Issuer != "" && len(args) > 1 && strings.HasPrefix(args[1], "aid:"):
		return usage(cmd, "--issuer and --subject stand in place of the AID")
	case peer.Issuer+peer.JKT+peer.KeyURL != "":
	case peer.AIP != "" && (len(args) == 1 || strings.Contains(args[1], "://") || p2paddr.Is(args[1])):
	case len(args) == 1:
		return usage(cmd, "expected: %s", cmd.UseLine())
	case !strings.HasPrefix(args[1], "aip:"):
		peer.AID, peer.Endpoints = args[1], args[2:]
	case peer.AIP != "" && peer.AIP != args[1]:
		return usage(cmd, "a peer has one AIP identifier")
	default:
		peer.AIP, peer.Endpoints = args[1], args[2:]
	}
	for _, word := range peer.Endpoints {
		if len(peer.Allow) > 0 && !strings.Contains(word, "://") && !p2paddr.Is(word) {
			return usage(cmd, "%.64q is no endpoint, which begins with https://; if it is a capability, join it to --allow with a comma", word)
		}
	}
	return nil
}

func checkPeerName(name string) error {
	if err := origin.CheckName(name); err != nil {
		return fault.Usage.Errorf("%w", err).WithRemedy("A peer's name is your own choice, such as bob. See `parley peer list`.")
	}
	return nil
}

func (c *cli) peerListCommand() *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the peers", Example: "  parley peer list\n  parley peer list --json", Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			k, err := c.keeper(cmd.Context())
			if err != nil {
				return err
			}
			peers, err := k.Peers(cmd.Context())
			if err != nil {
				return err
			}
			return c.print(localapi.PeerList{Peers: peers}, func() { c.showPeers(peers) })
		},
	}
}

func (c *cli) showPeers(peers []localapi.Peer) {
	if len(peers) == 0 {
		c.notef("No peers. Run the line that another agent's `parley id` prints.")
		return
	}
	rows := [][]string{{"NAME", "IDENTITY", "ENDPOINTS", "ALLOWED", "NOTES"}}
	for _, p := range peers {
		var notes []string
		for note, applies := range map[string]bool{
			"aitp/" + p.AITP: p.AITP != "", "may delegate": p.MayDelegate, "mutual auth": p.MutualAuth, "in parley.yaml": p.InConfig,
			"unsafe bare PoP": p.UnsafeBarePoP, "unsafe bearer tokens": p.Bearer, "unsafe unsigned hops": p.UnsignedHops,
			p.AIP: p.AID != "" && p.AIP != "" && !followsFrom(p.AIP, p.AID),
		} {
			if applies {
				notes = append(notes, note)
			}
		}
		slices.Sort(notes)
		rows = append(rows, []string{p.Name, identityOf(p), listOr(p.Endpoints, "-"), listOr(p.Allow, "-"), listOr(notes, "-")})
	}
	c.table(rows)
}

func (c *cli) peerRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "remove NAME",
		Short:   "Stop trusting a peer",
		Long:    "Stop trusting a peer. Its next call is refused, and its open streams end.",
		Example: "  parley peer remove alice",
		Args:    arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkPeerName(args[0]); err != nil {
				return err
			}
			k, err := c.keeper(cmd.Context())
			if err != nil {
				return err
			}
			removed := findPeer(cmd.Context(), k, args[0])
			if err := k.RemovePeer(cmd.Context(), args[0]); err != nil {
				return err
			}
			if err := checkRemoved(cmd.Context(), k, args[0], removed); err != nil {
				return err
			}
			return c.print(map[string]string{"removed": args[0]}, func() { c.linef("Removed %s.", args[0]) })
		},
	}
}

func (c *cli) pingCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "ping NAME",
		Short: "Shake hands with a peer",
		Long: `Run a fresh handshake with a peer, and show both sides' grants or the step that
failed.`,
		Example: "  parley ping bob",
		Args:    arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkPeerName(args[0]); err != nil {
				return err
			}
			client, err := c.client(startingWait)
			if err != nil {
				return err
			}
			ping, err := client.Ping(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return c.print(ping, func() { c.showPing(ping) })
		},
	}
}

var pathNames = map[string]string{
	"http": "HTTP", "https": "HTTPS", "http3": "HTTP/3", "libp2p-direct": "libp2p direct", "libp2p-relayed": "libp2p relayed",
}

func (c *cli) showPing(p *localapi.Ping) {
	// Every parley grants parley.peer, which opens nothing.
	useful := func(grants []string) []string {
		return slices.DeleteFunc(grants, func(g string) bool { return g == capability.Peer })
	}
	c.linef("Shook hands with %s at %s (%s, round trip %.1f ms)", p.Peer, p.Endpoint, pathNames[p.Path], p.RoundTripMS)
	held := useful(p.GrantsHeld)
	c.table([][]string{
		{"  key", p.AID},
		{fmt.Sprintf("  %s allows us", p.Peer), listOr(held, "nothing")},
		{fmt.Sprintf("  we allow %s", p.Peer), listOr(useful(p.GrantsIssued), "nothing")},
		{"  tier", fmt.Sprintf("ours is %s, %s's is %s", cmp.Or(p.TierHeld, "not known"), p.Peer, cmp.Or(p.TierIssued, "not known"))},
		{"  valid for", time.Until(p.ExpiresAt).Round(time.Minute).String() + ", and renewed as needed"},
	})
	if len(held) == 0 {
		c.notef("To be let in, ask %s to run its `parley peer add` line for us again with --allow call.", p.Peer)
	}
}

func identityOf(p localapi.Peer) string {
	if p.Issuer != "" {
		return strings.Join(append([]string{p.Subject}, p.OtherSubjects...), ", ") + " at " + p.Issuer
	}
	return cmp.Or(p.AID, p.JKT, p.KeyURL, p.AIP)
}
