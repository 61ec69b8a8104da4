package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"parley": main}) }

func newRoot() *cobra.Command { return rootCommand(&input{}, &output{}, &locator{}) }

func TestTranscripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("PARLEY_HOME", filepath.Join(env.WorkDir, "home"))
			env.Setenv("TMPDIR", os.TempDir())
			// The work directory is too deep for a socket's path on some systems.
			homes, err := os.MkdirTemp("", "homes")
			env.Defer(func() { os.RemoveAll(homes) })
			env.Setenv("HOMES", homes)
			env.Setenv("CR", "\r")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "capture": capture},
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

// capture runs `capture NAME REGEXP`, which sets NAME to the first match in stdout.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	found := regexp.MustCompile(args[1]).FindString(ts.ReadFile("stdout"))
	if found == "" {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], found)
}

func TestATokenIsReadAsPeopleSaveIt(t *testing.T) {
	for _, saved := range []string{"abcd\n", "\"abcd\"\r\n", "“abcd”", "\ufeffab\r\n  cd\r\n", "\xff\xfea\x00b\x00c\x00d\x00\r\x00\n\x00"} {
		token, err := (&input{stdin: strings.NewReader(saved)}).readToken("-")
		require.NoError(t, err)
		assert.Equal(t, "abcd", token)
	}
	for saved, code := range map[string]fault.Code{
		" \n": fault.AIPTokenMissing, "a\x1bb": fault.AIPTokenMalformed, "a\x00": fault.Usage,
		strings.Repeat("a", delegation.MaxSize+1): fault.AIPTokenMalformed,
	} {
		_, err := (&input{stdin: strings.NewReader(saved)}).readToken("-")
		assert.ErrorIs(t, err, code)
	}
}

func TestEveryCommandsHelpHasAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		var out bytes.Buffer
		require.Zero(t, execute(t.Context(), &input{}, &output{stdout: &out, stderr: &out}, &locator{}, append(strings.Fields(cmd.CommandPath())[1:], "--help")))
		assert.Regexp(t, `Examples:\n.*`+cmd.CommandPath(), out.String())
		for _, verb := range cmd.Commands() {
			visit(verb)
		}
	}
	visit(newRoot())
}
