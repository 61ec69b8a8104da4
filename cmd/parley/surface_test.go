package main

import (
	"fmt"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/parley-agents/parley/internal/testenv/surface"
)

func TestSurfaceOfCLI(t *testing.T) {
	if err := surface.Check("../../api/cli.txt", commandFacts(newRoot()), *update); err != nil {
		t.Error(err)
	}
}

// commandFacts states what a command allows, so that to allow less removes a line.
func commandFacts(cmd *cobra.Command) (facts []string) {
	for n := range 5 {
		if !cmd.HasSubCommands() && cmd.ValidateArgs(make([]string, n)) == nil || n == 0 && cmd.HasSubCommands() {
			facts = append(facts, fmt.Sprintf("%s, arguments %d", cmd.CommandPath(), n))
		}
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		name := cmd.CommandPath() + " --" + f.Name
		facts = append(facts, name+", type "+f.Value.Type())
		if f.Annotations[cobra.BashCompOneRequiredFlag] == nil {
			facts = append(facts, name+", optional")
		}
		if f.Shorthand != "" {
			facts = append(facts, name+", short -"+f.Shorthand)
		}
		if hasDefault(f) {
			facts = append(facts, name+", default "+f.DefValue)
		}
	})
	for _, verb := range cmd.Commands() {
		facts = append(facts, commandFacts(verb)...)
	}
	return facts
}
