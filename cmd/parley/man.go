package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

func (c *cli) manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the manual page", Example: "  parley man | man -l -", Args: arguments(0, 0),
		Run: func(cmd *cobra.Command, _ []string) { writeMan(c.stdout, cmd.Root()) },
	}
}

// writeMan sets the help of every command as one page.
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

// verbsOf returns each of our commands that does something, in order.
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

// roff keeps text from being read as requests, and commands from being typeset.
var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "…", "...", "\n.", "\n\\&.").Replace
