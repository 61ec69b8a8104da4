package audit_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/keys"
)

func record(l *audit.Log, n int) {
	for i := range n {
		l.Record(audit.Entry{Path: fmt.Sprint("/", i), Peer: `","seq":1,"prev":""}`}, nil)
	}
}

// rotatedLog is closed, has dropped its oldest lines, and has some in each file.
func rotatedLog(t testing.TB) string {
	file := filepath.Join(t.TempDir(), "log")
	l, err := audit.Open(file, 4<<10, key, time.Now, func(*audit.Entry) {})
	require.NoError(t, err)
	record(l, 36)
	require.NoError(t, l.Close())
	return file
}

func editLines(t *testing.T, file string, edit func([][]byte) [][]byte) {
	data, err := os.ReadFile(file)
	require.NoError(t, err)
	lines := slices.Collect(bytes.Lines(data))
	require.Greater(t, len(lines), 3)
	require.NoError(t, os.WriteFile(file, bytes.Join(edit(lines), nil), 0o600))
}

func TestAWholeLogVerifiesAndKeepsToItsLimit(t *testing.T) {
	file := rotatedLog(t)
	report, err := audit.Verify(file, key.Public())
	require.NoError(t, err)
	assert.Equal(t, []uint64{36, 36}, []uint64{report.Last, report.Signed})
	assert.Greater(t, report.First, uint64(1))
	assert.Len(t, read(t, file, 0), int(report.Last-report.First+1))

	other, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	_, err = audit.Verify(file, other.Public())
	assert.ErrorIs(t, err, fault.LogBroken)
}

func TestTamperingIsFoundAndARestartDoesNotHideIt(t *testing.T) {
	lines := func(suffix string, edit func([][]byte) [][]byte) func(*testing.T, string) {
		return func(t *testing.T, file string) { editLines(t, file+suffix, edit) }
	}
	without := func(suffix string) func(*testing.T, string) {
		return func(t *testing.T, file string) { require.NoError(t, os.Remove(file+suffix)) }
	}
	for name, tamper := range map[string]func(*testing.T, string){
		"a line dropped":       lines("", func(l [][]byte) [][]byte { return slices.Delete(l, 1, 2) }),
		"the end cut off":      lines("", func(l [][]byte) [][]byte { return l[:len(l)-1] }),
		"the start cut off":    lines(".1", func(l [][]byte) [][]byte { return l[1:] }),
		"a line repeated":      lines("", func(l [][]byte) [][]byte { return slices.Insert(l, 1, l[1]) }),
		"a line put in":        lines("", func(l [][]byte) [][]byte { return slices.Insert(l, 1, []byte("{}\n")) }),
		"two lines swapped":    lines(".1", func(l [][]byte) [][]byte { l[1], l[2] = l[2], l[1]; return l }),
		"the last one changed": lines("", func(l [][]byte) [][]byte { l[len(l)-1][2]++; return l }),
		"no older file":        without(".1"),
		"no newer file":        without(""),
		"no checkpoint":        without(".checkpoint"),
	} {
		t.Run(name, func(t *testing.T) {
			file := rotatedLog(t)
			tamper(t, file)
			_, err := audit.Verify(file, key.Public())
			require.ErrorIs(t, err, fault.LogBroken)

			l := open(t, file)
			record(l, 2)
			require.NoError(t, l.Checkpoint())
			_, err = audit.Verify(file, key.Public())
			require.ErrorIs(t, err, fault.LogBroken)
		})
	}
}

func TestAnyChangedByteIsFound(t *testing.T) {
	file, random := rotatedLog(t), rand.New(rand.NewPCG(1, 2))
	for range 200 {
		name := file + []string{"", ".1"}[random.IntN(2)]
		data, err := os.ReadFile(name)
		require.NoError(t, err)
		changed, at := bytes.Clone(data), random.IntN(len(data))
		changed[at] ^= 1 << random.IntN(8)
		require.NoError(t, os.WriteFile(name, changed, 0o600))
		_, err = audit.Verify(file, key.Public())
		require.ErrorIs(t, err, fault.LogBroken, "byte %d of %s", at, name)
		require.NoError(t, os.WriteFile(name, data, 0o600))
	}
}

func TestACrashLeavesNoFalseAlarm(t *testing.T) {
	file := filepath.Join(t.TempDir(), "log")
	crashed, err := audit.Open(file, 1<<20, key, time.Now, func(*audit.Entry) {})
	require.NoError(t, err)
	record(crashed, 3)
	require.NoError(t, crashed.Checkpoint())
	record(crashed, 2)
	editLines(t, file, func(l [][]byte) [][]byte { return append(l, []byte(`{"v":1,"cut sh`)) })
	report, err := audit.Verify(file, key.Public())
	require.NoError(t, err)
	assert.Equal(t, []uint64{3, 5}, []uint64{report.Signed, report.Last})

	l := open(t, file)
	record(l, 1)
	require.NoError(t, l.Checkpoint())
	report, err = audit.Verify(file, key.Public())
	require.NoError(t, err)
	assert.Equal(t, []uint64{1, 6, 6}, []uint64{report.First, report.Signed, report.Last})
}

func FuzzVerify(f *testing.F) {
	file := rotatedLog(f)
	whole, err := os.ReadFile(file)
	require.NoError(f, err)
	f.Add(whole)
	f.Fuzz(func(t *testing.T, data []byte) {
		require.NoError(t, os.WriteFile(file, data, 0o600))
		if _, err := audit.Verify(file, key.Public()); err == nil {
			assert.True(t, bytes.HasPrefix(data, whole))
		}
	})
}
