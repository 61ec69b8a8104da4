package main

import (
	"cmp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/localapi"
)

func tokenCommand(in *input, out *output, loc *locator) *cobra.Command {
	cmd := group("token", "Delegate authority with AIP tokens, and audit them",
		tokenIssueCommand(in, out, loc), tokenDelegateCommand(in, out, loc), tokenUpgradeCommand(in, out, loc),
		tokenCompleteCommand(in, out, loc), tokenCountersignCommand(in, out, loc), tokenAttestCommand(in, out, loc),
		tokenVerifyCommand(in, out, loc), tokenShowCommand(in, out, loc), tokenRevokeCommand(in, out, loc), tokenPublishCommand(in, out, loc),
	)
	cmd.Long = `Delegate authority with AIP tokens, and audit them.

TOKEN is the token itself, @FILE, or - for stdin. A command that makes a token
prints only the token. All but "show" need the daemon.`
	for _, verb := range cmd.Commands() {
		verb.PreRunE = noEmptyFlags
	}
	return cmd
}

// withToken runs a command that needs the daemon. It first reads the argument TOKEN, if the command
// has one.
func withToken(in *input, loc *locator, run func(*cobra.Command, *localapi.Client, string) error) runner {
	return func(cmd *cobra.Command, args []string) (err error) {
		var token string
		if len(args) > 0 {
			if token, err = in.readToken(args[0]); err != nil {
				return err
			}
		}
		client, err := loc.client(startingWait)
		if err != nil {
			return err
		}
		return run(cmd, client, token)
	}
}

// makingToken is withToken for a command that makes a token, which it prints.
func makingToken(in *input, out *output, loc *locator, run func(*cobra.Command, *localapi.Client, string) (*localapi.Token, error)) runner {
	return withToken(in, loc, func(cmd *cobra.Command, client *localapi.Client, token string) error {
		made, err := run(cmd, client, token)
		return out.result(made, err, func() {
			out.linef("%s", made.Token)
			showWarnings(out, made)
		})
	})
}

func showWarnings(out *output, token *localapi.Token) {
	for _, warning := range token.Warnings {
		out.warnf("%s", warning)
	}
}

func tokenVerifyCommand(in *input, out *output, loc *locator) *cobra.Command {
	var check localapi.TokenCheck
	cmd := &cobra.Command{
		Use:   "verify TOKEN",
		Short: "Say whether this agent would honour a token now",
		Long: `Hold a token against this agent's peers, the time and known revocations. The
exit status is 1 if it would be refused.

This does not show that whoever gave you the token is its holder. A call does.`,
		Example: `  parley token verify @dave.token
  parley token verify @dave.token --capability tool:search --cost 0.10`,
		Args: arguments(1, 1),
		RunE: withToken(in, loc, func(cmd *cobra.Command, client *localapi.Client, token string) error {
			check.Token = token
			verified, err := client.VerifyToken(cmd.Context(), check)
			return out.result(verified, err, func() { showVerified(out, verified) })
		}),
	}
	cmd.Flags().StringVar(&check.Capability, "capability", "", "also require that it allows `CAPABILITY`")
	cmd.Flags().StringVar(&check.Domain, "domain", "", "also require that it allows a call at `DOMAIN`")
	cmd.Flags().StringVar(&check.CostUSD, "cost", "", "also require that it allows a call that costs `USD`")
	return cmd
}

func showVerified(out *output, t *localapi.Token) {
	verdict, last := "Valid", t.Hops[len(t.Hops)-1]
	if !t.Proved {
		verdict = "Accepted, but not proved"
	}
	out.linef("%s: from %s to %s, for %s, until %s.", verdict, cmp.Or(t.Names[t.Issuer], t.Issuer), cmp.Or(t.Names[t.Holder], t.Holder),
		listOr(last.Scope, "nothing"), last.ExpiresAt.UTC().Format(time.RFC3339))
	showWarnings(out, t)
}

func tokenRevokeCommand(in *input, out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "revoke TOKEN",
		Short: "Cut off a token and all that derive from it",
		Long: `Cut off a token and all that derive from it. That holds here at once.

If this agent is the token's issuer or one of its delegators, it also tells each
peer that has an endpoint. A parley that has pinned the issuer with an endpoint
asks it too. Other verifiers never learn, and honour the token until it expires.`,
		Example: "  parley token revoke @bob.token",
		Args:    arguments(1, 1),
		RunE: withToken(in, loc, func(cmd *cobra.Command, client *localapi.Client, token string) error {
			revoked, err := client.RevokeToken(cmd.Context(), token)
			return out.result(revoked, err, func() { showRevocation(out, revoked) })
		}),
	}
}

func showRevocation(out *output, r *localapi.Revocation) {
	if !r.Published {
		out.linef("Revoked %s, here only: this agent is neither its issuer nor a delegator.", r.ID)
		return
	}
	out.linef("Revoked %s. Told: %s.", r.ID, listOr(r.Told, "nobody"))
	if len(r.Unreached) > 0 {
		out.warnf("could not tell %s. Such a peer may be down, may not have pinned this agent, or may not run parley. The daemon keeps trying until the token expires.", strings.Join(r.Unreached, ", "))
	}
}

func tokenPublishCommand(in *input, out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "publish TOKEN",
		Short: "Print a URL that stands for a token",
		Long: `Serve a token at an unguessable URL until it expires, and print the URL. It is
for a token that is too long for a header. Whoever knows the URL can read the
token. A parley fetches it only from a peer's host, or one under token_hosts.`,
		Example: `  parley token publish @dave.token
  parley call carol/search --token "$(parley token publish @dave.token)"`,
		Args: arguments(1, 1),
		RunE: withToken(in, loc, func(cmd *cobra.Command, client *localapi.Client, token string) error {
			reference, err := client.PublishToken(cmd.Context(), token)
			return out.result(reference, err, func() { out.linef("%s", reference.URL) })
		}),
	}
}
