package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"parley": main}) }

func TestTranscripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("PARLEY_HOME", filepath.Join(env.WorkDir, "home"))
			// The work directory is too deep for a socket's path on some systems.
			env.Setenv("TMPDIR", os.TempDir())
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
	})
}

// exits runs `exits STATUS PROGRAM ARGS...`, since `! exec` cannot tell 1 from 2.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, not %s", status, args[0])
	}
}

func TestEveryCommandsHelpHasAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		var out bytes.Buffer
		c := &cli{stdout: &out, stderr: &out}
		require.Zero(t, c.execute(t.Context(), append(strings.Fields(cmd.CommandPath())[1:], "--help")))
		assert.Regexp(t, `Examples:\n.*`+cmd.CommandPath(), out.String())
		for _, verb := range cmd.Commands() {
			visit(verb)
		}
	}
	visit(new(cli).root())
}

func TestAPeersTextCannotMoveTheCursor(t *testing.T) {
	assert.Equal(t, `é \x1b[2J\r\n\u202e`, printable("é \x1b[2J\r\n\u202e"))
}
