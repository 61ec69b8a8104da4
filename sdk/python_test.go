package sdk_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// venv makes an empty environment, with a pip that installs into it from the wheels of scripts/setup alone.
func venv(t *testing.T) (s shell, python string) {
	s = newShell(t, "PIP_NO_INDEX=1", "PIP_FIND_LINKS="+testenv.Tool(t, "wheels"), "PIP_NO_CACHE_DIR=1", "PIP_COMPILE=false",
		"PIP_DISABLE_PIP_VERSION_CHECK=1", "PYTHONPATH=")
	s.run(testenv.Tool(t, "wheels", "venv", "bin", "python"), "-m", "venv", "--without-pip", "venv")
	python = filepath.Join(s.dir, "venv", "bin", "python")
	pips, err := filepath.Glob(testenv.Tool(t, "wheels", "venv", "lib", "*", "site-packages"))
	require.NoError(t, err)
	require.Len(t, pips, 1)
	script := "#!/bin/sh\nPYTHONPATH='" + pips[0] + "' exec '" + python + "' -m pip \"$@\"\n"
	require.NoError(t, os.WriteFile(filepath.Join(filepath.Dir(python), "pip"), []byte(script), 0o700))
	return s.with("PATH=" + filepath.Dir(python) + ":" + os.Getenv("PATH")), python
}

func TestPythonFromGit(t *testing.T) {
	t.Parallel()
	s, python := venv(t)
	s.install("pip install 'git+", clone(t))
	alice := sidecar.New(t, "alice").Start()
	name := s.with("PARLEY_SOCKET="+alice.Status.Socket).run(python, "-c", `
import importlib.resources, parley
assert importlib.resources.files(parley).joinpath("py.typed").is_file()
print(parley.Client().get("http://parley/v1/id").json()["name"])`)
	assert.Equal(t, "alice\n", name)
}

func TestPython(t *testing.T) {
	t.Parallel()
	s, _ := venv(t)
	s.install("pip wheel", clone(t))

	// From here on the installed package runs beside the official SDKs.
	installed, err := filepath.Glob(filepath.Join(s.dir, "venv", "lib", "*", "site-packages", "parley"))
	require.NoError(t, err)
	require.Len(t, installed, 1)
	require.NoError(t, os.Symlink(installed[0], filepath.Join(s.dir, "parley")))
	python, tests := testenv.Tool(t, "python", "bin", "python"), filepath.Join(testenv.Root(), "sdk", "python", "tests")
	s = s.with("PYTHONPATH="+s.dir, "PYTHONDONTWRITEBYTECODE=1").pair(python, filepath.Join(tests, "agent.py"))

	report := s.run(python, "-m", "unittest", "discover", "--start-directory", tests)
	assert.True(t, strings.HasSuffix(report, "\nOK\n") && !strings.Contains(report, "Ran 0 "), report)

	program, printed := examples(t, "python")
	s.write("manual.py", program)
	assert.Equal(t, printed, s.run(python, "manual.py"))
}
