package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

func manCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the manual page", Example: "  parley man | man -l -",
		Run: func(cmd *cobra.Command, _ []string) { writeMan(out.stdout, cmd.Root()) },
	}
}

// writeMan writes the help of every command as one manual page.
func writeMan(w io.Writer, root *cobra.Command) {
	fmt.Fprintf(w, ".TH PARLEY 1 \"\" \"parley %s\"\n.SH NAME\nparley \\- %s\n", roff(root.Version), roff(root.Short))
	fmt.Fprint(w, ".SH SYNOPSIS\n.B parley\nCOMMAND [flags]\n.SH DESCRIPTION\n")
	writeHelp(w, root)
	fmt.Fprint(w, ".SH COMMANDS\n")
	for _, cmd := range verbsOf(root) {
		fmt.Fprintf(w, ".SS %s\n", roff(cmd.UseLine()))
		writeHelp(w, cmd)
	}
	fmt.Fprint(w, `.SH ENVIRONMENT
.TP
.B PARLEY_HOME
The directory of the key, the state and parley.yaml. The default is ~/.parley.
.TP
.B PARLEY_SOCKET
The path of the agent's socket. The default is parley.sock in the home.
`)
}

// verbsOf returns the commands below a group in the order of help. It leaves out groups that have
// no help of their own.
func verbsOf(group *cobra.Command) (verbs []*cobra.Command) {
	for _, cmd := range group.Commands() {
		if !cmd.IsAvailableCommand() || cmd.Name() == "completion" {
			continue
		}
		if !cmd.HasSubCommands() || cmd.Long != "" {
			verbs = append(verbs, cmd)
		}
		verbs = append(verbs, verbsOf(cmd)...)
	}
	return verbs
}

func writeHelp(w io.Writer, cmd *cobra.Command) {
	fmt.Fprintln(w, strings.ReplaceAll(roff(cmp.Or(cmd.Long, cmd.Short)), "\n\n", "\n.PP\n"))
	for _, block := range []string{cmd.NonInheritedFlags().FlagUsagesWrapped(72), cmd.Example} {
		if block != "" {
			fmt.Fprintf(w, ".PP\n.nf\n%s\n.fi\n", roff(strings.TrimRight(block, "\n")))
		}
	}
}

// roff escapes text, so that roff neither reads it as a request nor changes its dashes and quotes.
var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "…", "...", "\n.", "\n\\&.").Replace
