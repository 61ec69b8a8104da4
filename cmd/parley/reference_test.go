package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var update = flag.Bool("update", false, "rewrite docs/cli.md, and record additions in api/cli.txt")

const referenceIntro = `# Command line

This page is generated from the program's help. ` + "`parley help COMMAND`" + ` also has examples, and ` + "`parley completion --help`" + ` sets up a shell.

`

// markdown keeps help text from being read as markup.
var markdown = strings.NewReplacer("*", `\*`, "|", `\|`, "<", `\<`, "$", `\$`).Replace

func TestReferenceIsCurrent(t *testing.T) {
	const file = "../../docs/cli.md"
	root := newRoot()
	var page strings.Builder
	page.WriteString(referenceIntro)
	describeCommand(&page, root)
	for _, section := range root.Groups() {
		fmt.Fprintf(&page, "## %s\n\n", strings.TrimSuffix(section.Title, ":"))
		for _, cmd := range verbsOf(root) {
			if top, _, _ := root.Find(strings.Fields(cmd.CommandPath())[1:2]); top.GroupID == section.ID {
				fmt.Fprintf(&page, "### `%s`\n\n", strings.TrimSuffix(cmd.UseLine(), " [flags]"))
				describeCommand(&page, cmd)
			}
		}
	}
	want := strings.TrimSpace(page.String()) + "\n"
	for _, cmd := range verbsOf(root) {
		assert.Contains(t, want, "### `"+cmd.CommandPath(), "give it a section in root")
	}
	if *update {
		require.NoError(t, os.WriteFile(file, []byte(want), 0o644))
	}
	got, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.Equal(t, want, string(got), "run: make generate")
}

func describeCommand(page *strings.Builder, cmd *cobra.Command) {
	for paragraph := range strings.SplitSeq(cmp.Or(cmd.Long, cmd.Short+"."), "\n\n") {
		fmt.Fprintf(page, "%s\n\n", markdown(strings.ReplaceAll(paragraph, "\n", " ")))
	}
	if !cmd.HasAvailableLocalFlags() {
		return
	}
	page.WriteString("| Flag | Meaning |\n|---|---|\n")
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(f)
		name := strings.TrimSpace("--" + f.Name + " " + value)
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		if hasDefault(f) {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(page, "| `%s` | %s |\n", name, markdown(usage))
	})
	page.WriteString("\n")
}

func hasDefault(f *pflag.Flag) bool {
	switch f.DefValue {
	case "", "false", "0", "0s", "[]":
		return false
	}
	return true
}

func TestHelpFitsATerminalAndNamesEachValue(t *testing.T) {
	root := newRoot()
	for _, cmd := range append(verbsOf(root), root) {
		for line := range strings.SplitSeq(cmd.Long, "\n") {
			assert.LessOrEqual(t, utf8.RuneCountInString(line), 80, "%s: %s", cmd.CommandPath(), line)
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			value, _ := pflag.UnquoteUsage(f)
			assert.Equal(t, strings.ToUpper(value), value, "%s --%s", cmd.CommandPath(), f.Name)
		})
	}
}
