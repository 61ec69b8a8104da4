package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
)

// rootCommand lists every command.
//
// To add one, write a function that returns its *cobra.Command, and name it here or in its
// group, such as peerCommand. pingCommand is a short example. The function takes only the
// helpers that it needs: an input reads files and tokens, an output prints, and a locator
// reaches the home or the daemon. Then run `make generate` to update docs/cli.md and api/cli.txt.
func rootCommand(in *input, out *output, loc *locator) *cobra.Command {
	root := group("parley", "A sidecar that gives an AI agent an identity")
	section := func(title string, verbs ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, verb := range verbs {
			verb.GroupID = title
		}
		addCommands(root, verbs...)
	}
	section("Start", demoCommand(out), initCommand(in, out, loc), runCommand(out, loc), idCommand(out, loc), peerCommand(out, loc))
	section("Call", pingCommand(out, loc), callCommand(in, out, loc), forwardCommand(out, loc), mcpCommand(in, out, loc))
	section("Delegate", tokenCommand(in, out, loc), tctCommand(out, loc))
	section("Operate", statusCommand(out, loc), doctorCommand(out, loc), logCommand(out, loc),
		verifyCommand(in, out, loc), configCommand(out, loc), keyCommand(in, out, loc), relayCommand(out, loc))
	section("About", manCommand(out), versionCommand(out))
	root.SetHelpCommandGroupID("About")
	root.SetCompletionCommandGroupID("About")
	root.Long = `parley runs beside an AI agent. It holds the agent's key, shakes hands with
other agents, signs what goes out and checks what comes in.

A peer is an agent that this one trusts, usually by pinning its AID, which
spells its public key. A capability, such as call or tool:search, names what a
peer may do. An AIP token hands capabilities on to others.

Exit status is 0 for success, 1 for a refusal or failure, and 2 for wrong usage
or configuration.`
	root.Example = `  bob$   parley run --name bob --listen :8443 --url https://bob.lan:8443 --upstream http://127.0.0.1:8080
  alice$ parley run --name alice
  bob$   parley peer add alice aid:pubkey:… --allow call
  alice$ parley peer add bob aid:pubkey:… https://bob.lan:8443
  alice$ parley call 'bob/search?q=owls'`
	root.Version = daemon.Version()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentFlags().StringVar(&loc.homeFlag, "home", "", "the home: the `DIR` of the key and state (default $PARLEY_HOME, or ~/.parley)")
	root.PersistentFlags().BoolVar(&out.json, "json", false, "print results and errors as JSON")
	return root
}

func versionCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  parley version",
		RunE: func(*cobra.Command, []string) error {
			return out.print(map[string]string{"version": daemon.Version()}, func() { out.linef("parley %s", daemon.Version()) })
		},
	}
}

// A runner is the RunE or PreRunE of a command.
type runner = func(cmd *cobra.Command, args []string) error

// group returns a command that only holds others. Unlike cobra's default, it fails on a mistyped
// subcommand.
func group(use, short string, verbs ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if !cmd.HasParent() && slices.Contains([]string{"reload", "restart", "stop"}, args[0]) {
				return fmt.Errorf("unknown command %q; the daemon reloads when its files change, and SIGTERM stops it", args[0])
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(near, " or "))
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	addCommands(cmd, verbs...)
	var examples []string
	for _, verb := range verbs {
		first, _, _ := strings.Cut(verb.Example, "\n")
		examples = append(examples, first)
	}
	cmd.Example = strings.Join(examples, "\n")
	return cmd
}

// addCommands adds subcommands. One that sets no Args takes no arguments.
func addCommands(parent *cobra.Command, verbs ...*cobra.Command) {
	for _, verb := range verbs {
		if verb.Args == nil {
			verb.Args = arguments(0, 0)
		}
		parent.AddCommand(verb)
	}
}

// durationFlag adds a flag whose default shows in help as 24h, and not as 24h0m0s.
func durationFlag(cmd *cobra.Command, value *time.Duration, name string, byDefault time.Duration, usage string) {
	cmd.Flags().DurationVar(value, name, byDefault, usage)
	cmd.Flags().Lookup(name).DefValue = config.Duration(byDefault).Short()
}

// arguments is cobra.RangeArgs with a message that shows the usage; most < 0 means any number.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return fmt.Errorf("expected: %s", cmd.UseLine())
		}
		return nil
	}
}

// usage returns the error for a mistake on a command's line.
func usage(cmd *cobra.Command, format string, args ...any) error {
	return fault.Usage.Errorf(format, args...).WithRemedy("See `%s --help`.", cmd.CommandPath())
}

// noEmptyFlags rejects a flag with an empty value. Otherwise an unset shell variable could silently
// drop a limit.
func noEmptyFlags(cmd *cobra.Command, _ []string) (err error) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if cmd.InheritedFlags().Lookup(f.Name) == nil && strings.Trim(f.Value.String(), `[]" `) == "" {
			err = usage(cmd, "--%s is empty", f.Name)
		}
	})
	return err
}

// warnOfEmptyPaths points out a path that an unset shell variable has left empty.
// The default applies then, and it may lack the guards that the user expects.
func warnOfEmptyPaths(out *output, cmd *cobra.Command) {
	for _, name := range []string{"config", "home"} {
		if f := cmd.Flags().Lookup(name); f != nil && f.Changed && f.Value.String() == "" {
			out.warnf("--%s is empty, so its default applies", name)
		}
	}
}

// seconds returns a duration flag in whole seconds, or nil if the flag was not given.
func seconds(cmd *cobra.Command, name string, least time.Duration) (*int64, error) {
	d, err := cmd.Flags().GetDuration(name)
	if cmd.Flags().Changed(name) && d < least {
		return nil, usage(cmd, "--%s is at least %s", name, least)
	}
	return ifGiven(cmd, name, int64(d/time.Second)), err
}

// ttlSeconds returns the flag --ttl in whole seconds, or 0 if the flag was not given.
func ttlSeconds(cmd *cobra.Command) (int64, error) {
	ttl, err := seconds(cmd, "ttl", time.Second)
	return *cmp.Or(ttl, new(int64)), err
}

// ifGiven returns a flag's value if the flag was given, and otherwise nil.
func ifGiven[T any](cmd *cobra.Command, name string, value T) *T {
	if !cmd.Flags().Changed(name) {
		return nil
	}
	return &value
}
