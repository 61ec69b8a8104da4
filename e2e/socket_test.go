//go:build unix

package e2e

import (
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestOneDaemonToAHome(t *testing.T) {
	t.Parallel()
	bob, other := sidecar.New(t, "bob").Start(), sidecar.New(t, "other")
	assert.Contains(t, bob.Fails("daemon_running", "run", "--listen", "127.0.0.1:0"), bob.Home)
	other.Env = []string{"PARLEY_SOCKET=" + bob.Status.Socket}
	assert.Contains(t, other.Fails("daemon_running", "run", "--listen", "127.0.0.1:0"), bob.Status.Socket)
	bob.OK("status")

	aid := bob.Status.AID
	bob.Kill()
	require.FileExists(t, bob.Status.Socket)
	assert.Contains(t, bob.Fails("daemon_not_running", "status"), bob.Status.Socket)
	assert.Contains(t, bob.OK("call", "--help"), "Examples")
	assert.Equal(t, aid, bob.Start().Status.AID)
}

func TestOnlyADeadSocketIsReplaced(t *testing.T) {
	bob := newWorld(t).node("bob")
	path := bob.opts.Socket
	for name, occupy := range map[string]func() error{
		"a file":      func() error { return os.WriteFile(path, []byte("precious"), 0o600) },
		"a directory": func() error { return os.Mkdir(path, 0o700) },
		"a link":      func() error { return os.Symlink("nowhere", path) },
		"a live socket of another kind": func() error {
			conn, err := net.ListenPacket("unixgram", path)
			t.Cleanup(func() { conn.Close() })
			return err
		},
	} {
		require.NoError(t, occupy())
		before := must(os.Lstat(path))
		err := bob.tryStart()
		require.ErrorIs(t, err, fault.ListenFailed, name)
		require.ErrorContains(t, err, path)
		assert.True(t, os.SameFile(before, must(os.Lstat(path))), name)
		require.NoError(t, os.Remove(path))
	}
	bob.start()
}

func TestTheHomeLeadsToAConfiguredSocket(t *testing.T) {
	t.Parallel()
	bob, elsewhere := sidecar.New(t, "bob"), filepath.Join(sidecar.TempDir(t), "bob.sock")
	found := func() string {
		status, err := bob.Client.Status(t.Context()) // it knows only the home
		require.NoError(t, err)
		return status.Socket
	}
	bob.Configure("socket: {path: %q}", elsewhere).Start()
	assert.Equal(t, elsewhere, found())
	bob.Stop()
	_, err := os.Lstat(bob.Client.Socket)
	assert.ErrorIs(t, err, os.ErrNotExist)

	bob.Start().Kill()
	bob.Configure("socket: {path: parley.sock}").Start()
	assert.Equal(t, bob.Client.Socket, found())
}

func TestLongSocketPath(t *testing.T) {
	t.Parallel()
	bob := sidecar.New(t, "bob")
	short := filepath.Join(bob.Home, "s")
	bob.Home = filepath.Join(bob.Home, strings.Repeat("d", 110-len(bob.Home+"//parley.sock")))
	stderr := bob.Fails("config_invalid", "run", "--listen", "127.0.0.1:0")
	assert.Contains(t, stderr, "110 bytes")
	assert.Contains(t, stderr, "PARLEY_SOCKET")
	bob.Env = []string{"PARLEY_SOCKET=" + short}
	assert.Equal(t, short, bob.Start().Status.Socket)
}

func TestAgentStartsFirst(t *testing.T) {
	bob := newWorld(t).node("bob")
	answered := make(chan error, 1)
	for range 2 {
		go func() {
			_, err := bob.api.Status(t.Context())
			answered <- err
		}()
		time.Sleep(30 * time.Millisecond)
		bob.start()
		require.NoError(t, <-answered)
		bob.stop()
	}
}

func TestRightsFollowTheUser(t *testing.T) {
	t.Parallel()
	const listedUser, listedGroup, other = 60001, 60002, 60003
	if os.Geteuid() != 0 {
		t.Skip("only root can run a command as another user")
	}
	alice, bob, agent := newSidecars(t)
	alice.Stop()
	alice.Configure("socket: {users: [%d]}", listedUser).Start().Stop()
	assert.Contains(t, alice.Output(), "cannot enter the socket's directory")

	shared := sidecar.TempDir(t)
	require.NoError(t, os.Chmod(shared, 0o711))
	socket := filepath.Join(shared, "parley.sock")
	alice.Configure("socket: {path: %q, users: [%d], groups: [%d]}", socket, listedUser, listedGroup).Start()
	run := func(who syscall.Credential, args ...string) string {
		cmd := alice.Command(args...)
		cmd.Dir, cmd.Env, cmd.SysProcAttr = shared, append(cmd.Env, "PARLEY_SOCKET="+socket), &syscall.SysProcAttr{Credential: &who}
		out, err := cmd.CombinedOutput()
		require.NotNil(t, cmd.ProcessState, err)
		return string(out)
	}
	user, member := syscall.Credential{Uid: listedUser, Gid: other}, syscall.Credential{Uid: other, Gid: listedGroup}
	for _, who := range []syscall.Credential{user, member, {Uid: other, Gid: other, Groups: []uint32{listedGroup}}} {
		assert.Contains(t, run(who, "call", "bob/"), alice.Status.AID)
		for _, args := range [][]string{{"peer", "add", "bob", bob.Status.AID, "--allow", "*"}, {"peer", "remove", "bob"}, {"log"}} {
			assert.Contains(t, run(who, args...), "may call, but not administer", args)
		}
	}
	for _, args := range [][]string{{"call", "bob/"}, {"call", agent.URL}, {"status"}} {
		assert.Contains(t, run(syscall.Credential{Uid: other, Gid: other}, args...), "forbidden: uid "+strconv.Itoa(other), args)
	}
	assert.EqualValues(t, 3, agent.calls.Load())

	// A stream ends when its user is taken off the list.
	stream := alice.Command("call", "bob/events")
	stream.Dir, stream.Env, stream.SysProcAttr = shared, append(stream.Env, "PARLEY_SOCKET="+socket), &syscall.SysProcAttr{Credential: &user}
	require.NoError(t, stream.Start())
	eventually(t, "the stream is open", func() bool { return agent.open.Load() == 1 })
	alice.Configure("socket: {path: %q, groups: [%d]}", socket, listedGroup)
	eventually(t, "the stream has ended", func() bool { return agent.open.Load() == 0 })
	assert.Error(t, stream.Wait())

	// With a group, the file itself keeps the others out.
	alice.Stop()
	alice.Configure("socket: {path: %q, group: %d, groups: [%[2]d], users: [%d]}", socket, listedGroup, listedUser).Start()
	assert.Contains(t, run(member, "call", "bob/"), alice.Status.AID)
	assert.Contains(t, run(user, "call", "bob/"), "no permission to open "+socket)
}
