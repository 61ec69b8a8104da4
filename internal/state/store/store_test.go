package store_test

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/state/store"
)

type row struct {
	ID    string
	Hours int64
}

func (r row) Key() string       { return r.ID }
func (r row) Expiry() time.Time { return time.Unix(r.Hours*3600, 0) }

func hour100() time.Time { return time.Unix(100*3600, 0) }

// use opens the table in file for the length of f.
func use(file string, f func(*store.Table[row])) error {
	db, err := store.Open(file, hour100, nil)
	if err != nil {
		return err
	}
	defer db.Close()
	table, err := store.OpenTable[row](db, "revoked", nil)
	if err == nil {
		f(table)
	}
	return err
}

func TestRecordsOutlastTheProcess(t *testing.T) {
	file := filepath.Join(t.TempDir(), "state.db")
	require.NoError(t, use(file, func(table *store.Table[row]) {
		require.NoError(t, table.Put(row{"live", 101}, row{"expired", 100}, row{"ancient", 75}))
		require.ErrorIs(t, table.Put(row{"half", 101}, row{"", 101}), fault.StoreUnavailable)
		assert.Equal(t, []row{{"live", 101}}, table.Live())
		require.NoError(t, table.Sweep())
	}))
	require.NoError(t, use(file, func(table *store.Table[row]) {
		for key, want := range map[string]bool{"live": true, "expired": true, "ancient": false, "half": false} {
			_, found := table.Get(key)
			assert.Equal(t, want, found, key)
		}
	}))
	assert.NoError(t, statefile.CheckMode(file, 0o077))
}

func TestSweepSparesARenewedRecord(t *testing.T) {
	require.NoError(t, use(filepath.Join(t.TempDir(), "state.db"), func(table *store.Table[row]) {
		for range 20 {
			require.NoError(t, table.Put(row{"a", 1}))
			var wg sync.WaitGroup
			wg.Go(func() { assert.NoError(t, table.Sweep()) })
			require.NoError(t, table.Put(row{"a", 101}))
			wg.Wait()
			require.Len(t, table.Live(), 1)
		}
	}))
}

func TestDamageIsReportedAndKept(t *testing.T) {
	replace := func(old, with string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(old), []byte(with)) }
	}
	for name, c := range map[string]struct {
		damage func([]byte) []byte
		want   fault.Code
	}{
		"empty":      {func([]byte) []byte { return []byte{} }, fault.StateDamaged},
		"cut short":  {func(b []byte) []byte { return b[:2*os.Getpagesize()] }, fault.StateDamaged},
		"zeroed":     {func(b []byte) []byte { return make([]byte, len(b)) }, fault.StateDamaged},
		"a row":      {replace(`"Hours":101`, `"Hours":100`), fault.StateDamaged},
		"table name": {replace("revoked", "revokee"), fault.StateDamaged},
		"newer":      {replace("version1", "version2"), fault.StateTooNew},
	} {
		file := filepath.Join(t.TempDir(), "state.db")
		require.NoError(t, use(file, func(table *store.Table[row]) { require.NoError(t, table.Put(row{"a", 101})) }))
		whole, err := os.ReadFile(file)
		require.NoError(t, err)
		damaged := c.damage(whole)
		require.NoError(t, os.WriteFile(file, damaged, 0o600))

		assert.Equal(t, c.want, fault.CodeOf(use(file, func(*store.Table[row]) {})), name)
		kept, err := os.ReadFile(file)
		require.NoError(t, err)
		assert.True(t, bytes.Equal(damaged, kept), name)
	}
}

func TestAFileInUseIsNotCalledDamaged(t *testing.T) {
	file := filepath.Join(t.TempDir(), "state.db")
	require.NoError(t, use(file, func(*store.Table[row]) {
		_, err := store.Open(file, hour100, nil)
		assert.Equal(t, fault.StoreUnavailable, fault.CodeOf(err))
	}))
}
