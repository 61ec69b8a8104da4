package statefile_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/statefile"
)

func TestWriteReplacesAndCreateDoesNot(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "state")
	require.NoError(t, statefile.Create(file, []byte("first")))
	require.NoError(t, os.Chmod(file, 0o644))
	require.NoError(t, statefile.Write(file, []byte("second")))
	require.ErrorIs(t, statefile.Create(file, []byte("third")), fs.ErrExist)

	data, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.Equal(t, "second", string(data))
	require.NoError(t, statefile.CheckMode(file, 0o077))
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Len(t, entries, 1, "a temporary file was left")
	assert.ErrorIs(t, statefile.Write(filepath.Join(dir, "missing", "state"), nil), fault.StoreUnavailable)
}

func TestOneOfManyCreatorsWins(t *testing.T) {
	file := filepath.Join(t.TempDir(), "key")
	var wins atomic.Int32
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if statefile.Create(file, []byte("key")) == nil {
				wins.Add(1)
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, 1, wins.Load())
}

func TestCheckMode(t *testing.T) {
	file := filepath.Join(t.TempDir(), "key")
	require.NoError(t, statefile.CheckMode(file, 0o077), "a missing file")
	require.NoError(t, statefile.Write(file, nil))
	for mode, want := range map[fs.FileMode]fault.Code{0o600: "", 0o400: "", 0o640: fault.StateExposed, 0o602: fault.StateExposed} {
		require.NoError(t, os.Chmod(file, mode))
		assert.Equal(t, want, fault.CodeOf(statefile.CheckMode(file, 0o077)), mode)
	}
}

func TestCheckVersion(t *testing.T) {
	for version, want := range map[int]fault.Code{-1: fault.StateDamaged, 0: fault.StateDamaged, 1: "", 2: "", 3: fault.StateTooNew} {
		assert.Equal(t, want, fault.CodeOf(statefile.CheckVersion("file", version, 2)), version)
	}
}

func TestLock(t *testing.T) {
	file := filepath.Join(t.TempDir(), "lock")
	first, err := statefile.Lock(file, 0)
	require.NoError(t, err)
	_, err = statefile.Lock(file, 0)
	require.ErrorIs(t, err, statefile.ErrLocked)

	time.AfterFunc(20*time.Millisecond, func() { first.Close() })
	second, err := statefile.Lock(file, time.Minute)
	require.NoError(t, err)
	second.Close()
}
