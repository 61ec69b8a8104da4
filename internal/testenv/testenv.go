// Package testenv finds what tests need from outside the repository: other
// people's test data, and the tools that scripts/setup installs.
//
// A test whose need is missing is skipped, with the command that would bring
// it. Under CI it fails instead. Start with [Vectors] and [Tool].
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

// Root returns the top of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Missing skips the test because something that it needs is absent, or fails it under CI.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf(format, args...)
	}
	// scripts/test prints these at the end.
	if log, err := os.OpenFile(os.Getenv("PARLEY_SKIP_LOG"), os.O_APPEND|os.O_WRONLY, 0); err == nil {
		fmt.Fprintf(log, "SKIP %s: %s\n", t.Name(), fmt.Sprintf(format, args...))
		log.Close()
	}
	t.Skipf(format, args...)
}

// Vectors returns the files that match pattern in the folder of test vectors:
// $PARLEY_VECTORS, or shared/vectors beside the repository. It fails the test
// if the folder is there and nothing matches.
func Vectors(t testing.TB, pattern string) []string {
	t.Helper()
	dir := os.Getenv("PARLEY_VECTORS")
	if dir == "" {
		dir = filepath.Join(Root(), "..", "shared", "vectors")
	}
	if _, err := os.Stat(dir); err != nil {
		Missing(t, "no test vectors at %s; run: PARLEY_VECTORS=DIR make test", dir)
	}
	files, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(files) == 0 {
		t.Fatalf("no test vector matches %s in %s", pattern, dir)
	}
	return files
}

// Vector returns the content of one file of test vectors.
func Vector(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(Vectors(t, name)[0])
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Tool returns a path inside the folder that `scripts/setup name` fills.
func Tool(t testing.TB, name string, path ...string) string {
	t.Helper()
	tools := os.Getenv("PARLEY_TOOLS")
	if tools == "" {
		cache := os.Getenv("XDG_CACHE_HOME")
		if cache == "" {
			cache = filepath.Join(os.Getenv("HOME"), ".cache")
		}
		tools = filepath.Join(cache, "parley-tools")
	}
	if _, err := os.Stat(filepath.Join(tools, name, ".pin")); err != nil {
		Missing(t, "%s is not installed; run: scripts/setup %s", name, name)
	}
	return filepath.Join(append([]string{tools, name}, path...)...)
}

// Program returns the path of a program from the system's packages.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, "%s is not installed; run as root: scripts/setup debian", name)
	}
	return path
}
