// Package deploy_test installs parley as its users do, outside the checkout.
package deploy_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

const module = "github.com/parley-agents/parley"

func run(t *testing.T, dir string, env []string, name string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s %s\n%s", name, args, out)
	return strings.TrimSpace(string(out))
}

// commit returns the first twelve digits of the commit, as a module's version has them.
func commit(t *testing.T) string {
	if _, err := os.Stat(filepath.Join(testenv.Root(), ".git")); err != nil {
		testenv.Missing(t, "this is not a clone; get one with: git clone")
	}
	return run(t, testenv.Root(), nil, "git", "rev-parse", "--short=12", "HEAD")
}

func requireWorks(t *testing.T, binary string) {
	t.Helper()
	version := run(t, t.TempDir(), nil, binary, "version")
	tag := run(t, testenv.Root(), nil, "git", "tag", "--points-at", "HEAD")
	assert.True(t, strings.Contains(version, commit(t)) || tag != "" && strings.Contains(version, tag), version)
	assert.Contains(t, run(t, t.TempDir(), nil, binary, "demo"), "Parley-Peer")
}

func TestDeb(t *testing.T) {
	dpkg, dist, root := testenv.Program(t, "dpkg-deb"), t.TempDir(), t.TempDir()
	testenv.Tool(t, "nfpm", "bin", "nfpm")
	run(t, testenv.Root(), nil, "scripts/dist", dist, "linux/"+runtime.GOARCH)
	run(t, dist, nil, "sha256sum", "--check", "SHA256SUMS")
	rpms, _ := filepath.Glob(filepath.Join(dist, "*.rpm"))
	debs, _ := filepath.Glob(filepath.Join(dist, "*.deb"))
	require.Len(t, append(debs, rpms...), 2)
	run(t, root, nil, dpkg, "--extract", debs[0], ".")

	binary := filepath.Join(root, "usr/bin/parley")
	requireWorks(t, binary)
	assert.Contains(t, run(t, root, nil, "bash", "-c", "source usr/share/bash-completion/completions/parley; complete -p parley"), "parley")
	page := run(t, root, nil, "gzip", "-dc", "usr/share/man/man1/parley.1.gz")
	assert.Contains(t, page, ".SS parley token delegate")

	// Which groups a machine has is not the package's doing.
	config := run(t, root, nil, "cat", "etc/parley/parley.yaml")
	require.NoError(t, os.WriteFile(filepath.Join(root, "parley.yaml"), []byte(strings.NewReplacer(": parley\n", ": 0\n", "[parley]", "[0]").Replace(config)), 0o600))
	run(t, root, nil, binary, "--home", root, "config", "check")
	requireNotifies(t, binary)
}

// requireNotifies stands in for systemd, as the unit's Type=notify has it.
func requireNotifies(t *testing.T, binary string) {
	home := sidecar.TempDir(t)
	systemd, err := net.ListenPacket("unixgram", filepath.Join(home, "notify"))
	require.NoError(t, err)
	defer systemd.Close()
	daemon := exec.CommandContext(t.Context(), binary, "run", "--home", home, "--listen", "127.0.0.1:0")
	daemon.Env = append(os.Environ(), "NOTIFY_SOCKET="+systemd.LocalAddr().String())
	require.NoError(t, daemon.Start())
	next := func() string {
		message := make([]byte, 256)
		require.NoError(t, systemd.SetDeadline(time.Now().Add(time.Minute)))
		n, _, err := systemd.ReadFrom(message)
		require.NoError(t, err)
		return string(message[:n])
	}
	require.Equal(t, "READY=1", next())
	run(t, home, nil, binary, "--home", home, "status")
	require.NoError(t, daemon.Process.Signal(syscall.SIGTERM))
	assert.Equal(t, "STOPPING=1", next())
	assert.NoError(t, daemon.Wait())
}

func TestGoInstallFromALocalRepository(t *testing.T) {
	bin, head := t.TempDir(), commit(t)
	// A clone of its own is whole even where this one is shallow or another user's.
	repository := filepath.Join(t.TempDir(), "parley.git")
	run(t, bin, nil, "git", "init", "--quiet", "--bare", "--initial-branch=main", repository)
	run(t, repository, nil, "git", "fetch", "--quiet", "--update-shallow", "--tags", testenv.Root(), "HEAD:main")
	run(t, bin, []string{
		"GOBIN=" + bin, "GOPRIVATE=" + module, "CGO_ENABLED=0", "GOFLAGS=-trimpath",
		"GOPROXY=file://" + filepath.Join(run(t, bin, nil, "go", "env", "GOMODCACHE"), "cache", "download"), "GOSUMDB=off",
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}, "go", "install", module+"/cmd/parley@"+head)
	requireWorks(t, filepath.Join(bin, "parley"))
}

func TestTheKubernetesExampleHasAValidConfiguration(t *testing.T) {
	file, err := os.Open("kubernetes.yaml")
	require.NoError(t, err)
	defer file.Close()
	var configMap struct{ Data map[string]string }
	require.NoError(t, yaml.NewDecoder(file).Decode(&configMap))
	require.Contains(t, configMap.Data["parley.yaml"], "upstream")
	sidecar.New(t, "bob").Configure("%s", configMap.Data["parley.yaml"]).OK("config", "check")
}

func TestMain(m *testing.M) { sidecar.Main(m) }
