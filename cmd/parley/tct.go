package main

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/localapi"
)

func tctCommand(out *output, loc *locator) *cobra.Command {
	return group("tct", "Manage the Trust Context Tokens (TCTs) that handshakes give",
		tctListCommand(out, loc), tctRevokeCommand(out, loc), tctDelegateCommand(out, loc))
}

func tctListCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the unexpired TCTs that this agent issued", Example: "  parley tct list",
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, _ []string) error {
			tcts, err := client.TCTs(cmd.Context())
			return printTCTs(out, tcts, err)
		}),
	}
}

func tctRevokeCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "revoke ID",
		Short: "Withdraw a TCT, and the delegations that are built on it",
		Long: `Withdraw a TCT that "parley tct list" shows, and the delegations that are built
on it. Their open calls end at once, and they appear in the published revocation
list.

A peer can shake hands again for a new TCT; "peer remove" stops that. A delegate
needs a new delegation.`,
		Example: "  parley tct revoke 550e8400-e29b-41d4-a716-446655440001",
		Args:    arguments(1, 1),
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, args []string) error {
			tcts, err := client.RevokeTCT(cmd.Context(), args[0])
			return printTCTs(out, tcts, err)
		}),
	}
}

// printTCTs prints the list that a call returned.
func printTCTs(out *output, tcts []localapi.TCT, err error) error {
	return out.result(localapi.TCTList{TCTs: tcts}, err, func() {
		if len(tcts) == 0 {
			out.linef("No TCT is in force. A handshake issues one.")
			return
		}
		rows := [][]string{{"ID", "HOLDER", "GRANTS", "EXPIRES", "NOTES"}}
		for _, t := range tcts {
			var notes []string
			if !t.RevokedAt.IsZero() {
				notes = append(notes, "revoked")
			}
			if t.Delegable {
				notes = append(notes, "may delegate")
			}
			if t.Source != "" {
				notes = append(notes, "delegated from "+t.Source)
			}
			rows = append(rows, []string{t.ID, cmp.Or(t.Peer, t.Subject), listOr(t.Grants, "-"), t.ExpiresAt.Format(time.RFC3339), listOr(notes, "")})
		}
		out.table(rows)
	})
}

func tctDelegateCommand(out *output, loc *locator) *cobra.Command {
	var grant localapi.TCTGrant
	cmd := &cobra.Command{
		Use:   "delegate PEER --to WHO --scope CAP,...",
		Short: "Let another agent call a peer on this one's behalf",
		Long: `Print an AITP delegation, with which another agent can call PEER on this one's
behalf: "parley call --delegation". PEER must have pinned this agent with
--may-delegate, and need not know the other.

It has one hop, and lasts no longer than PEER's TCT, usually an hour. Between
agents that speak AIP, "parley token" does more.`,
		Example: "  parley tct delegate bob --to carol --scope call --ttl 10m > carol.delegation",
		Args:    arguments(1, 1),
		PreRunE: noEmptyFlags,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			grant.Peer = args[0]
			if grant.TTLS, err = ttlSeconds(cmd); err != nil {
				return err
			}
			client, err := loc.client(startingWait)
			if err != nil {
				return err
			}
			made, err := client.DelegateTCT(cmd.Context(), grant)
			return out.result(made, err, func() {
				out.linef("%s", made.Token)
				if time.Duration(grant.TTLS)*time.Second > time.Until(made.ExpiresAt)+time.Minute {
					out.warnf("it expires sooner than asked, with the TCT of %s, at %s", grant.Peer, made.ExpiresAt.Format(time.RFC3339))
				}
			})
		},
	}
	cmd.Flags().StringVar(&grant.To, "to", "", "`WHO` may use it: a peer's name or an AID")
	cmd.Flags().StringSliceVar(&grant.Scope, "scope", nil, "the `CAPABILITIES` to pass on, spelled as \"parley ping\" shows them")
	cmd.Flags().Duration("ttl", 0, "how long it lasts: a `DURATION` such as 10m (default: as long as the TCT)")
	_, _ = cmd.MarkFlagRequired("to"), cmd.MarkFlagRequired("scope") // both exist
	return cmd
}
