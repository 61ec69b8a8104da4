package replay

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

const childDirVariable = "PARLEY_TEST_REPLAY_DIR"

func liveEntry(value string) Entry {
	return Entry{Owner: "alice", Value: value, Trusted: true, Made: time.Now(), Until: time.Now().Add(time.Minute)}
}

// claimUntilKilled is the child process. It prints each value that it has claimed.
func claimUntilKilled(dir string) {
	s, err := Open(dir, time.Now)
	for i := 0; err == nil; i++ {
		value := fmt.Sprint(os.Getpid(), "-", i)
		if err = s.Claim(liveEntry(value)); err == nil {
			_, err = fmt.Println(value)
		}
	}
	panic(err)
}

func TestKilledProcessLosesNothing(t *testing.T) {
	if bootID() == "" {
		t.Skip("this system has no boot id, so every crash counts as a power loss")
	}
	dir := t.TempDir()
	var claimed []string
	for round := range 5 {
		child := exec.CommandContext(t.Context(), os.Args[0])
		child.Env, child.Stderr = append(os.Environ(), childDirVariable+"="+dir), os.Stderr
		out, err := child.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, child.Start())
		for lines, n := bufio.NewScanner(out), 0; lines.Scan(); n++ {
			claimed = append(claimed, lines.Text())
			if n == round*777 {
				require.NoError(t, child.Process.Kill())
			}
		}
		require.ErrorContains(t, child.Wait(), "killed")
	}
	s, err := Open(dir, time.Now)
	require.NoError(t, err)
	for _, value := range claimed {
		require.ErrorIs(t, s.Claim(liveEntry(value)), fault.ReplayDetected)
	}
	require.NoError(t, s.Claim(liveEntry("fresh")))
	require.NoError(t, s.Close())
}

func TestCleanStopSurvivesAReboot(t *testing.T) {
	r := newRig(t)
	e := r.claimed("before")
	require.NoError(t, r.Close())
	require.NoError(t, r.reopen(""))
	require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)
	r.claimed("after")
}

func TestPowerLoss(t *testing.T) {
	for _, c := range []struct {
		boot                string
		lead, step, refusal int64
	}{
		{"second boot", 0, 10, initialLead},
		{"", 0, 10, initialLead},
		{"second boot", 45, 10, 45},
		{"second boot", 0, -30, 30 + 4 + initialLead},
	} {
		r := newRig(t)
		e := r.entry("lost")
		e.Made = e.Made.Add(time.Duration(c.lead) * time.Second)
		require.NoError(t, r.Claim(e))
		r.sweep()
		r.crash()
		require.NoError(t, os.WriteFile(r.tablePaths()[0], make([]byte, recordSize), 0o600))
		r.clock.Add(c.step)
		require.NoError(t, r.reopen(c.boot))
		require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)

		require.NoError(t, r.Close())
		require.NoError(t, r.reopen(c.boot))
		require.ErrorIs(t, r.Claim(e), fault.ReplayDetected, "a second start does not forget the loss")
		r.pass(c.refusal)
		require.ErrorContains(t, r.Claim(r.entry("fresh")), "uncleanly")
		r.pass(1)
		r.claimed("fresh")
	}
}

func edit(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, change(data), 0o600))
}

func TestTornTailIsCut(t *testing.T) {
	r := newRig(t)
	e := r.claimed("whole")
	r.crash()
	edit(t, r.tablePaths()[0], func(b []byte) []byte { return append(b, b[:13]...) })
	require.NoError(t, r.reopen("first boot"))
	for i := range 100 {
		r.claimed(strconv.Itoa(i))
	}
	require.NoError(t, r.Close())
	require.NoError(t, r.reopen("first boot"))
	require.ErrorIs(t, r.Claim(e), fault.ReplayDetected)
}

func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		require.NoError(t, err)
		files[entry.Name()] = string(data)
		if info, err := entry.Info(); runtime.GOOS != "windows" {
			require.NoError(t, err)
			assert.EqualValues(t, 0o600, info.Mode())
		}
	}
	return files
}

func TestBadFilesAreRefusedUntouched(t *testing.T) {
	replace := func(from, to string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.Replace(b, []byte(from), []byte(to), 1) }
	}
	for name, c := range map[string]struct {
		table  bool
		change func([]byte) []byte
		want   fault.Code
	}{
		"newer":         {false, func([]byte) []byte { return []byte(`{"version":2,"crc32":"other"}`) }, fault.StateTooNew},
		"no version":    {false, replace(`"version":1,`, ""), fault.StateDamaged},
		"edited state":  {false, replace(`"clean":false`, `"clean":true`), fault.StateDamaged},
		"empty state":   {false, func([]byte) []byte { return nil }, fault.StateDamaged},
		"missing state": {false, nil, fault.StateDamaged},
		"flipped bit":   {true, func(b []byte) []byte { b[3] ^= 1; return b }, fault.StateDamaged},
		"blank record":  {true, func(b []byte) []byte { return append(make([]byte, recordSize), b...) }, fault.StateDamaged},
	} {
		r := newRig(t)
		r.claimed("n")
		r.crash()
		path := filepath.Join(r.dir, stateName)
		if c.table {
			path = r.tablePaths()[0]
		}
		if c.change == nil {
			require.NoError(t, os.Remove(path))
		} else {
			edit(t, path, c.change)
		}
		before := contents(t, r.dir)
		require.ErrorIs(t, r.reopen("first boot"), c.want, name)
		assert.Equal(t, before, contents(t, r.dir), name)
	}
}

func TestUnwritableStoreFailsClosed(t *testing.T) {
	r := newRig(t)
	old := r.claimed("old")
	require.NoError(t, os.Rename(r.dir, r.dir+".away"))
	r.pass(100)
	assert.True(t, r.Seen(old.Owner, old.Value), "nothing is dropped before that is on record")
	require.ErrorIs(t, r.Claim(r.entry("new")), fault.StoreUnavailable)
	require.NoError(t, os.Rename(r.dir+".away", r.dir))
	r.claimed("new")
}

func FuzzRecord(f *testing.F) {
	var seed [recordSize]byte
	record{id: 1, owner: 2, mark: 3, flags: flagTrusted}.encode(&seed)
	f.Add(seed[:])
	f.Fuzz(func(t *testing.T, data []byte) {
		var in, out [recordSize]byte
		copy(in[:], data)
		r, ok := decodeRecord(&in)
		r.encode(&out)
		require.Equal(t, ok, in == out && r.id != 0)
	})
}
