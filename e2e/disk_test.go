package e2e

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// A disk is a small file system under a sidecar's home. It is mounted in a
// namespace of its own, so it goes with the test.
type disk struct {
	t *testing.T
	*sidecar.Sidecar
	// path leads to the home from outside the namespace.
	path string
}

func newDisk(t *testing.T) disk {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has mount namespaces")
	}
	s := sidecar.New(t, "bob")
	testenv.Program(t, "nsenter")
	// cat ends with its input, so also if the test is killed.
	holder := exec.Command(testenv.Program(t, "unshare"), "-m", "sh", "-ec", `mount -t tmpfs -o size=2m,mode=700 disk "$0"; echo; exec cat`, s.Home)
	in, out := must(holder.StdinPipe()), must(holder.StdoutPipe())
	require.NoError(t, holder.Start())
	t.Cleanup(func() {
		in.Close()
		_ = holder.Wait()
	})
	if _, err := out.Read(make([]byte, 1)); err != nil {
		t.Skip("NOT SHOWN: a full and a read-only disk, for want of a mount namespace, which needs root")
	}
	pid := strconv.Itoa(holder.Process.Pid)
	s.Under, s.Client.Socket = []string{"nsenter", "-t", pid, "-m"}, filepath.Join(sidecar.TempDir(t), "socket")
	s.Env = []string{"PARLEY_SOCKET=" + s.Client.Socket}
	return disk{t, s, filepath.Join("/proc", pid, "root", s.Home)}
}

func (d disk) fill() (free func()) {
	ballast := filepath.Join(d.path, "ballast")
	require.ErrorIs(d.t, os.WriteFile(ballast, make([]byte, 3<<20), 0o600), syscall.ENOSPC)
	return func() { require.NoError(d.t, os.Remove(ballast)) }
}

func (d disk) remount(mode string) {
	out, err := exec.Command(d.Under[0], append(d.Under[1:], "mount", "-o", "remount,"+mode, d.Home)...).CombinedOutput()
	require.NoError(d.t, err, "%s", out)
}

func (d disk) freeze() (thaw func()) {
	d.remount("ro")
	return func() { d.remount("rw") }
}

// refuses requires an error that names the cause and the home.
func (d disk) refuses(cause string, args ...string) {
	d.t.Helper()
	said := d.Fails("store_unavailable", args...)
	assert.Contains(d.t, said, cause)
	assert.Contains(d.t, said, d.Home)
}

// contents returns a digest of each file under dir that is not a lock.
func contents(t testing.TB, dir string) map[string]string {
	files := map[string]string{}
	require.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && !strings.HasSuffix(name, ".lock") {
			files[name] = fmt.Sprintf("%x", sha256.Sum256(readFile(t, filepath.Join(dir, name))))
		}
		return err
	}))
	return files
}

const noSpace = "no space left on device"

func TestADiskThatCannotBeWrittenChangesNothing(t *testing.T) {
	t.Parallel()
	for cause, spoil := range map[string]func(disk) func(){noSpace: disk.fill, "read-only file system": disk.freeze} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			bob := newDisk(t)
			fails := func(commands ...string) {
				mend := spoil(bob)
				defer mend()
				before := contents(t, bob.path)
				for _, command := range commands {
					bob.refuses(cause, strings.Fields(command)...)
				}
				require.Equal(t, before, contents(t, bob.path))
			}
			const run = "run --listen 127.0.0.1:0"
			fails("init", run)
			bob.OK("init")
			fails(run)

			carol := newCaller(t, bob.Start("--upstream", newAgent(t).URL).Status, time.Now)
			bob.OK("peer", "add", "carol", carol.aid.String(), "--allow", "call")
			carol.shakeHands()
			first := carol.signed(http.MethodGet, "/", "")
			carol.send(first).echo()
			bob.Stop()
			fails(run, "peer remove carol", "peer add dave "+newCaller(t, bob.Status, time.Now).aid.String(), "key rotate")

			mend := spoil(bob)
			for _, reading := range []string{"id", "peer list", "config check", "log", "log verify"} {
				bob.OK(strings.Fields(reading)...)
			}
			mend()
			bob.Start("--upstream", newAgent(t).URL)
			carol.wire.CloseIdleConnections()
			carol.send(first).refused(fault.ReplayDetected)
			carol.get("/").echo()
			bob.OK("log", "verify")
		})
	}
}

func TestADiskThatFillsUnderTheDaemon(t *testing.T) {
	t.Parallel()
	bob, agent := newDisk(t), newAgent(t)
	carol := newCaller(t, bob.Start("--upstream", agent.URL).Status, time.Now)
	bob.OK("peer", "add", "carol", carol.aid.String(), "--allow", "call")
	carol.shakeHands()
	var tokens []string
	for range 100 {
		tokens = append(tokens, must(bob.Client.IssueToken(t.Context(), callFor(carol))).Token)
	}
	free := bob.fill()

	bob.refuses(noSpace, "peer", "remove", "carol")
	assert.Contains(t, bob.OK("peer", "list"), "carol")
	assert.Contains(t, bob.Run("doctor").Stdout, noSpace)
	// A file takes writes until its last page is full.
	revoked := 0
	for ; ; revoked++ {
		if _, err := bob.Client.RevokeToken(t.Context(), tokens[revoked]); err != nil {
			assert.Contains(t, refusal(t, err, fault.StoreUnavailable), noSpace)
			break
		}
	}
	for range 30 {
		r := carol.get("/")
		r.refused(fault.StoreUnavailable)
		require.Equal(t, http.StatusServiceUnavailable, r.Status)
	}
	assert.Zero(t, agent.calls.Load(), "a call whose signature was not recorded could be replayed")
	eventually(t, "it is not ready", func() bool { return bob.Client.Ready(t.Context()) != nil })
	bob.refuses(noSpace, "status")

	// A balancer sends no call to a daemon that is not ready, so none may be needed.
	free()
	eventually(t, "it is ready again", func() bool { return bob.Client.Ready(t.Context()) == nil })
	carol.get("/").echo()
	bob.OK("token", "revoke", tokens[revoked])

	free = bob.fill()
	bob.Kill()
	free()
	bob.Start("--upstream", agent.URL)
	carol.wire.CloseIdleConnections()
	for _, token := range tokens[:revoked+1] {
		carol.uses(token, "/").refusedByAIP(fault.AIPKeyRevoked)
	}
	carol.uses(tokens[revoked+1], "/").echo()
	assert.Regexp(t, `entries \d+ to \d+ are missing, before`, bob.Fails("log_broken", "log", "verify"))
}
