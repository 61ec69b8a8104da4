package home_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/home"
)

func TestFind(t *testing.T) {
	t.Setenv("HOME", "/user")
	for _, c := range [][3]string{{"/flag", "/env", "/flag"}, {"", "/env", "/env"}, {"", "", "/user/.parley"}} {
		t.Setenv("PARLEY_HOME", c[1])
		dir, err := home.Find(c[0])
		require.NoError(t, err)
		assert.Equal(t, home.Dir(c[2]), dir)
	}
}

func TestAHomeIsOneUsersAndOneDaemons(t *testing.T) {
	dir := home.Dir(t.TempDir())
	lock, err := dir.LockDaemon()
	require.NoError(t, err)
	defer lock.Close()
	_, err = dir.LockDaemon()
	require.ErrorIs(t, err, fault.DaemonRunning)

	require.NoError(t, os.Chmod(string(dir), 0o777))
	require.ErrorIs(t, dir.Make(), fault.StateExposed)
}
