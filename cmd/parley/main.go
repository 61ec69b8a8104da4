// Command parley is a sidecar that gives an AI agent an identity.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/daemon"
)

// Exit statuses.
const (
	exitFailure = 1 // a refusal or a failure
	exitUsage   = 2 // wrong usage or configuration
)

// cli is one run of the command.
type cli struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	homeFlag string
	json     bool
	// socket wins over every other source of the socket's path.
	socket string
}

// Help lists the commands in the order in which they are needed.
func init() { cobra.EnableCommandSorting = false }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	c := &cli{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	os.Exit(c.execute(ctx, os.Args[1:]))
}

// execute returns the exit status.
func (c *cli) execute(ctx context.Context, args []string) int {
	root := c.root()
	root.SetArgs(args)
	root.SetOut(c.stdout)
	root.SetErr(c.stderr)
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := cmd.ValidateRequiredFlags(); err != nil {
			return err
		}
		err := cmd.ValidateFlagGroups()
		started = err == nil
		c.warnOfEmptyPaths(cmd)
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !started {
		err = fault.Usage.Errorf("%w", err).WithRemedy("See `%s --help`.", cmd.CommandPath())
	}
	return c.fail(err)
}

func (c *cli) root() *cobra.Command {
	root := group("parley", "A sidecar that gives an AI agent an identity")
	section := func(title string, verbs ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, verb := range verbs {
			verb.GroupID = title
		}
		root.AddCommand(verbs...)
	}
	section("Start", c.demoCommand(), c.initCommand(), c.runCommand(), c.idCommand(), c.peerCommand())
	section("Call", c.pingCommand(), c.callCommand(), c.forwardCommand(), c.mcpCommand())
	section("Delegate", c.tokenCommand(), c.tctCommand())
	section("Operate", c.statusCommand(), c.doctorCommand(), c.logCommand(), c.explainCommand(), c.configCommand(), c.keyCommand(), c.relayCommand())
	section("About", c.manCommand(), c.versionCommand())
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
	root.PersistentFlags().StringVar(&c.homeFlag, "home", "", "the home: the `DIR` of the key and state (default $PARLEY_HOME, or ~/.parley)")
	root.PersistentFlags().BoolVar(&c.json, "json", false, "print results and errors as JSON")
	return root
}

// group returns a command that only holds others. cobra's own would answer a
// mistyped verb with help and success.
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
	cmd.AddCommand(verbs...)
	var examples []string
	for _, verb := range verbs {
		first, _, _ := strings.Cut(verb.Example, "\n")
		examples = append(examples, first)
	}
	cmd.Example = strings.Join(examples, "\n")
	return cmd
}

// durationFlag adds a flag whose default shows in help as 24h, and not as 24h0m0s.
func durationFlag(cmd *cobra.Command, value *time.Duration, name string, byDefault time.Duration, usage string) {
	cmd.Flags().DurationVar(value, name, byDefault, usage)
	cmd.Flags().Lookup(name).DefValue = strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(byDefault.String())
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

func (c *cli) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  parley version", Args: arguments(0, 0),
		RunE: func(*cobra.Command, []string) error {
			return c.print(map[string]string{"version": daemon.Version()}, func() { c.linef("parley %s", daemon.Version()) })
		},
	}
}
