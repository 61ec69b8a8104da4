package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/localapi"
)

func tokenIssueCommand(in *input, out *output, loc *locator) *cobra.Command {
	var grant localapi.Grant
	cmd := &cobra.Command{
		Use:   "issue --to WHO --scope CAP,…",
		Short: "Make a token with this agent's own authority",
		Long: `Make a token with this agent's own authority. It works at this agent, and at any
that has pinned this one with --may-delegate, within what that allows.

By default it lasts an hour and allows three delegations. A compact token lasts
half an hour, and cannot be delegated or completed.`,
		Example: `  parley token issue --to bob --scope tool:search,tool:email --budget 5 > bob.token
  parley token issue --to aip:web:acme.example/planner --scope 'tool:*' --ttl 10m --max-depth 1
  parley token issue --to bob --scope tool:search --compact`,
		RunE: granting(in, out, loc, &grant, (*localapi.Client).IssueToken),
	}
	grantFlags(cmd, &grant)
	cmd.Flags().BoolVar(&grant.Compact, "compact", false, "make a JWT for one hop, in place of a chain")
	_ = cmd.MarkFlagRequired("scope")
	return cmd
}

func tokenDelegateCommand(in *input, out *output, loc *locator) *cobra.Command {
	var grant localapi.Grant
	cmd := &cobra.Command{
		Use:   "delegate TOKEN --to WHO --context TEXT",
		Short: "Narrow a token and hand it on",
		Long: `Narrow a token that this agent holds, and hand it on. What is left out is
inherited. A --ttl past the token's end is cut to it; all else that would widen
the token is refused.

With --ephemeral and no --to, the daemon makes an identity for a sub-agent and
keeps its key. Calls through this daemon with that token are signed as it.`,
		Example: `  parley token delegate @bob.token --to dave --context 'find owl papers' --scope tool:search > dave.token
  parley token delegate @bob.token --ephemeral --context 'one search' --budget 0.10
  parley token delegate - --to dave --context 'search only' --policy @search.datalog`,
		Args: arguments(1, 1),
		RunE: granting(in, out, loc, &grant, (*localapi.Client).DelegateToken),
	}
	grantFlags(cmd, &grant)
	cmd.Flags().BoolVar(&grant.Ephemeral, "ephemeral", false, "grant to a sub-agent, by default for five minutes")
	_ = cmd.MarkFlagRequired("context")
	cmd.MarkFlagsOneRequired("to", "ephemeral")
	return cmd
}

func grantFlags(cmd *cobra.Command, g *localapi.Grant) {
	f := cmd.Flags()
	f.StringVar(&g.To, "to", "", "`WHO` may use it: a peer's name or an AIP identifier")
	f.StringSliceVar(&g.Scope, "scope", nil, "the `CAPABILITIES` that it gives; a final * covers a prefix")
	f.StringSliceVar(&g.Domains, "domain", nil, "the only `DOMAINS` at which it works")
	f.StringVar(&g.BudgetUSD, "budget", "", "the most that one call may cost, in `USD`")
	f.Duration("ttl", 0, "how long it lasts: a `DURATION` such as 90s or 2h")
	f.Int("max-depth", 0, "allow `N` delegations in the whole chain")
	f.StringVar(&g.Context, "context", "", "`TEXT` that says why, for the audit record")
	f.StringVar(&g.Principal, "principal", "", "`WHOM` the chain acts for, such as a person; only the issuer can state it")
	f.StringVar(&g.Policy, "policy", "", "further checks: `DATALOG`, or @FILE")
	f.BoolVar(&g.RequireProvenance, "require-provenance", false, "ask for the work to be recorded with \"token complete\"")
}

// granting runs issue or delegate. It first fills in the parts of g that a flag cannot set directly.
func granting(in *input, out *output, loc *locator, g *localapi.Grant,
	grant func(*localapi.Client, context.Context, localapi.Grant) (*localapi.Token, error),
) runner {
	return makingToken(in, out, loc, func(cmd *cobra.Command, client *localapi.Client, token string) (_ *localapi.Token, err error) {
		if g.TTLS, err = ttlSeconds(cmd); err != nil {
			return nil, err
		}
		if g.Policy, err = in.readArgument(g.Policy); err != nil {
			return nil, usage(cmd, "--policy: %w", err)
		} else if g.Policy == "" && cmd.Flags().Changed("policy") {
			return nil, usage(cmd, "--policy is empty")
		}
		depth, _ := cmd.Flags().GetInt("max-depth")
		g.Token, g.MaxDepth = token, ifGiven(cmd, "max-depth", depth)
		trimEach(g.Scope)
		trimEach(g.Domains)
		return grant(client, cmd.Context(), *g)
	})
}

// trimEach removes spaces from each item, and the single quotes that stay around a list when no
// shell has read it.
func trimEach(list []string) {
	for i := range list {
		list[i] = strings.TrimSpace(list[i])
	}
	if last := len(list) - 1; last >= 0 && strings.HasPrefix(list[0], "'") && strings.HasSuffix(list[last], "'") {
		list[0] = list[0][1:]
		list[last] = strings.TrimSuffix(list[last], "'")
	}
}

func tokenUpgradeCommand(in *input, out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:     "upgrade TOKEN",
		Short:   "Issue a compact token again, as a chain",
		Long:    "Issue a compact token of this agent's again, as a chain that can be delegated.\nThe two are separate tokens, and each must be revoked by itself.",
		Example: "  parley token upgrade @compact.token > chained.token",
		Args:    arguments(1, 1),
		RunE: makingToken(in, out, loc, func(cmd *cobra.Command, client *localapi.Client, token string) (*localapi.Token, error) {
			return client.UpgradeToken(cmd.Context(), token)
		}),
	}
}
