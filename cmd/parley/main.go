// Command parley is a sidecar that gives an AI agent an identity.
//
// This package only turns flags into calls, and results into text or JSON. Start
// with commands.go, which lists the commands and says how to add one.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// Exit statuses.
const (
	exitFailure = 1 // a refusal or a failure
	exitUsage   = 2 // wrong usage or configuration
)

// Help lists the commands in the order in which they are needed.
func init() { cobra.EnableCommandSorting = false }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(execute(ctx, &input{os.Stdin}, &output{stdout: os.Stdout, stderr: os.Stderr}, &locator{}, os.Args[1:]))
}

// execute runs one command line, and returns the exit status.
func execute(ctx context.Context, in *input, out *output, loc *locator, args []string) int {
	root := rootCommand(in, out, loc)
	root.SetArgs(args)
	root.SetOut(out.stdout)
	root.SetErr(out.stderr)
	started := false // an error before the command starts is a mistake in its usage
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := cmd.ValidateRequiredFlags(); err != nil {
			return err
		}
		err := cmd.ValidateFlagGroups()
		started = err == nil
		warnOfEmptyPaths(out, cmd)
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !started {
		err = usage(cmd, "%w", err)
	}
	return out.fail(err)
}
