package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/localapi"
)

func peerCommand(out *output, loc *locator) *cobra.Command {
	return group("peer", "Choose which agents to trust", peerAddCommand(out, loc), peerListCommand(out, loc), peerFindCommand(out, loc), peerRemoveCommand(out, loc))
}

func peerAddCommand(out *output, loc *locator) *cobra.Command {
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
		PreRunE: func(cmd *cobra.Command, args []string) error {
			return cmp.Or(readPeer(cmd, &peer, args), checkPeerName(cmd, args))
		},
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			replaced := findPeer(cmd.Context(), b, peer.Name)
			stored, err := b.PutPeer(cmd.Context(), peer)
			if err != nil {
				return err
			}
			defer noteSideEffects(out, peer, replaced, stored)
			return out.print(stored, func() { showAdded(out, stored) })
		}),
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

func showAdded(out *output, p *localapi.Peer) {
	verb := "Pinned"
	if p.Issuer != "" {
		verb = "Added"
	}
	out.linef("%s %s. It is reached at: %s. It is allowed: %s.", verb, p.Name, listOr(p.Endpoints, "no endpoint"), listOr(p.Allow, "nothing"))
	if p.MayDelegate && len(p.Allow) == 0 {
		out.warnf("%s has nothing to delegate; give --allow on the same line", p.Name)
	}
	if p.Bearer {
		out.warnf("whoever copies one of %s's tokens can use it here", p.Name)
	}
	if p.UnsignedHops {
		out.warnf("whoever copies one of %s's tokens can delegate it, in any name", p.Name)
	}
}

// readPeer takes a peer's name, identity and endpoints from the arguments.
func readPeer(cmd *cobra.Command, peer *localapi.Peer, args []string) error {
	peer.Name, peer.Endpoints = args[0], args[1:]
	trimEach(peer.Allow)
	trimEach(peer.Delegate)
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

// checkPeerName checks a command's first argument.
func checkPeerName(_ *cobra.Command, args []string) error {
	if err := origin.CheckName(args[0]); err != nil {
		return fault.Usage.Errorf("%w", err).WithRemedy("A peer's name is your own choice, such as bob. See `parley peer list`.")
	}
	return nil
}

func peerListCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the peers", Example: "  parley peer list\n  parley peer list --json",
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			peers, err := b.Peers(cmd.Context())
			return out.result(localapi.PeerList{Peers: peers}, err, func() { showPeers(out, peers) })
		}),
	}
}

func showPeers(out *output, peers []localapi.Peer) {
	if len(peers) == 0 {
		out.notef("No peers. Run the line that another agent's `parley id` prints.")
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
	out.table(rows)
}

// findTime is how long the local network has to answer.
const findTime = 2 * time.Second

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

func peerRemoveCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:     "remove NAME",
		Short:   "Stop trusting a peer",
		Long:    "Stop trusting a peer. Its next call is refused, and its open streams end.",
		Example: "  parley peer remove alice",
		Args:    arguments(1, 1),
		PreRunE: checkPeerName,
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, args []string) error {
			removed := findPeer(cmd.Context(), b, args[0])
			if err := b.RemovePeer(cmd.Context(), args[0]); err != nil {
				return err
			}
			err := checkRemoved(cmd.Context(), b, args[0], removed)
			return out.result(map[string]string{"removed": args[0]}, err, func() { out.linef("Removed %s.", args[0]) })
		}),
	}
}

func pingCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "ping NAME",
		Short: "Shake hands with a peer",
		Long: `Run a fresh handshake with a peer, and show both sides' grants or the step that
failed.`,
		Example: "  parley ping bob",
		Args:    arguments(1, 1),
		PreRunE: checkPeerName,
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, args []string) error {
			ping, err := client.Ping(cmd.Context(), args[0])
			return out.result(ping, err, func() { showPing(out, ping) })
		}),
	}
}

var pathNames = map[string]string{
	"http": "HTTP", "https": "HTTPS", "http3": "HTTP/3", "libp2p-direct": "libp2p direct", "libp2p-relayed": "libp2p relayed",
}

func showPing(out *output, p *localapi.Ping) {
	// Every parley grants parley.peer, which allows no call, so it is not shown.
	useful := func(grants []string) []string {
		return slices.DeleteFunc(grants, func(g string) bool { return g == capability.Peer })
	}
	out.linef("Shook hands with %s at %s (%s, round trip %.1f ms)", p.Peer, p.Endpoint, pathNames[p.Path], p.RoundTripMS)
	held := useful(p.GrantsHeld)
	out.table([][]string{
		{"  key", p.AID},
		{fmt.Sprintf("  %s allows us", p.Peer), listOr(held, "nothing")},
		{fmt.Sprintf("  we allow %s", p.Peer), listOr(useful(p.GrantsIssued), "nothing")},
		{"  tier", fmt.Sprintf("ours is %s, %s's is %s", cmp.Or(p.TierHeld, "not known"), p.Peer, cmp.Or(p.TierIssued, "not known"))},
		{"  valid for", time.Until(p.ExpiresAt).Round(time.Minute).String() + ", and renewed as needed"},
	})
	if len(held) == 0 {
		out.notef("To be let in, ask %s to run its `parley peer add` line for us again with --allow call.", p.Peer)
	}
}

func identityOf(p localapi.Peer) string {
	if p.Issuer != "" {
		return strings.Join(append([]string{p.Subject}, p.OtherSubjects...), ", ") + " at " + p.Issuer
	}
	return cmp.Or(p.AID, p.JKT, p.KeyURL, p.AIP)
}

// findPeer returns the entry of that name, or nil if there is none or the peers cannot be read.
func findPeer(ctx context.Context, b backend, name string) *localapi.Peer {
	peers, _ := b.Peers(ctx) // the change that follows reports the error
	if i := slices.IndexFunc(peers, func(p localapi.Peer) bool { return p.Name == name }); i >= 0 {
		return &peers[i]
	}
	return nil
}

// noteSideEffects says what `peer add` did beyond what its arguments show. replaced may be nil.
func noteSideEffects(out *output, asked localapi.Peer, replaced, stored *localapi.Peer) {
	say := out.linef
	if out.json {
		say = out.notef
	}
	// Check normalizes the AID, so that it can be compared with the stored one.
	if given := (config.Peer{Name: asked.Name, AID: asked.AID}); given.Check() == nil && given.AID != stored.AID {
		say("The key that you gave was rotated, so its successor is pinned instead: %s", stored.AID)
		say("Whoever held the old key chose that successor, even a thief. If the peer's `parley id` shows another key, run `parley peer remove %s`.", stored.Name)
	}
	if replaced == nil {
		return
	}
	if replaced.AID != "" && replaced.AID != stored.AID {
		say("This replaced the key that was pinned for %s: %s", stored.Name, replaced.AID)
	}
	if lost := dropped(replaced, stored); len(lost) > 0 {
		say("This replaced the earlier entry for %s, and dropped: %s", stored.Name, strings.Join(lost, "; "))
		say("To keep any of these, run the command again with them.")
	}
}

// dropped lists the settings that an entry has lost, as arguments of `peer add`.
func dropped(old, current *localapi.Peer) (lost []string) {
	list := func(label string, before []string, kept func(string) bool) {
		if gone := slices.DeleteFunc(slices.Clone(before), kept); len(gone) > 0 {
			lost = append(lost, label+" "+strings.Join(gone, ","))
		}
	}
	value := func(label, before, now string) {
		list(label, []string{before}, func(v string) bool { return v == "" || v == now })
	}
	flag := func(name string, before, now bool) {
		if before && !now {
			lost = append(lost, name)
		}
	}
	subjects := func(p *localapi.Peer) []string { return append([]string{p.Subject}, p.OtherSubjects...) }

	list("the endpoint", old.Endpoints, func(e string) bool { return slices.Contains(current.Endpoints, e) })
	list("--allow", old.Allow, func(c string) bool { return capability.Covers(current.Allow, c) })
	list("--delegate", old.Delegate, func(c string) bool { return capability.Covers(current.Delegate, c) })
	list("--subject", subjects(old), func(s string) bool { return s == "" || slices.Contains(subjects(current), s) })
	if !followsFrom(old.AIP, current.AID) {
		value("--aip", old.AIP, current.AIP)
	}
	value("--issuer", old.Issuer, current.Issuer)
	value("--jkt", old.JKT, current.JKT)
	value("--key-url", old.KeyURL, current.KeyURL)
	value("--aitp", old.AITP, current.AITP)
	flag("--may-delegate", old.MayDelegate, current.MayDelegate)
	flag("--no-follow", old.NoFollow, current.NoFollow)
	flag("--mutual-auth", old.MutualAuth, current.MutualAuth)
	flag("--bearer", old.Bearer, current.Bearer)
	flag("--unsigned-hops", old.UnsignedHops, current.UnsignedHops)
	flag("--unsafe-bare-pop", old.UnsafeBarePoP, current.UnsafeBarePoP)
	return lost
}

// checkRemoved fails if the configuration file still trusts a peer that was just
// removed from the home's own list. removed may be nil.
func checkRemoved(ctx context.Context, b backend, name string, removed *localapi.Peer) error {
	peers, _ := b.Peers(ctx) // if they cannot be read, `parley status` says why
	for _, p := range peers {
		if p.Name == name || removed != nil && removed.AID != "" && p.AID == removed.AID {
			return fault.PeerConflict.Errorf("%s was removed from peers.yaml, but is still trusted as the peer %s of the configuration file", name, p.Name).
				WithRemedy("Delete it there too, unless you meant to move it there.")
		}
	}
	return nil
}
