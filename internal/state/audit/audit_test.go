package audit_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/keys"
)

var key, _ = keys.FromSeed(keys.Ed25519, make([]byte, 32))

func open(t *testing.T, file string) *audit.Log {
	t.Helper()
	l, err := audit.Open(file, 1<<20, key, time.Now, func(*audit.Entry) {})
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func read(t *testing.T, file string, last int) (entries []audit.Entry) {
	t.Helper()
	require.NoError(t, audit.Read(t.Context(), file, last, false, func(line []byte) error {
		entries = append(entries, audit.Entry{})
		return json.Unmarshal(line, &entries[len(entries)-1])
	}))
	return entries
}

func TestRecordAndRead(t *testing.T) {
	file := filepath.Join(t.TempDir(), "log")
	assert.Empty(t, read(t, file, 0))
	require.NoError(t, os.WriteFile(file, []byte(`{"v":1,"cut short by a cra`), 0o600))
	l := open(t, file)
	l.Record(audit.Entry{Path: "/a"}, nil)
	l.Record(audit.Entry{Path: "/b"}, fault.PeerUnknown.Errorf("a stranger"))
	ctx, cancel := context.WithCancelCause(t.Context())
	l.RecordEnd(ctx, audit.Entry{Path: "/ended by itself"})
	cancel(fault.PolicyViolation.Errorf("narrowed"))
	l.RecordEnd(ctx, audit.Entry{Path: "/c"})

	var got []string
	for _, e := range read(t, file, 0) {
		got = append(got, strings.Join([]string{e.Path, e.Event, e.Decision, e.Code, e.Reason}, "|"))
	}
	assert.Equal(t, []string{"/a||allow||", "/b||refuse|peer_unknown|a stranger", "/c|stream|refuse|POLICY_VIOLATION|narrowed"}, got)
	assert.Equal(t, read(t, file, 0)[1:], read(t, file, 2))

	require.NoError(t, l.Checkpoint())
	require.NoError(t, l.Close())
	l.Record(audit.Entry{}, nil)
	assert.ErrorIs(t, l.Checkpoint(), fault.StoreUnavailable)
}

func TestAStrangersTextStaysOneShortLine(t *testing.T) {
	file := filepath.Join(t.TempDir(), "log")
	text := "\xff\n{\"decision\":\"allow\"}\n" + strings.Repeat("é", 30_000)
	open(t, file).Record(audit.Entry{Peer: text, Caller: text, Remote: text, Method: text, Path: text}, errors.New(text))
	line, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.Less(t, len(line), 4096)
	assert.Len(t, read(t, file, 0), 1)
	assert.NoError(t, statefile.CheckMode(file, 0o077))
}

func TestFollowAcrossARotation(t *testing.T) {
	file := filepath.Join(t.TempDir(), "log")
	l, err := audit.Open(file, 500, key, time.Now, func(*audit.Entry) {})
	require.NoError(t, err)
	defer l.Close()
	l.Record(audit.Entry{Path: "/1"}, nil)

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	seen := 0
	require.NoError(t, audit.Read(ctx, file, 0, true, func(line []byte) error {
		seen++
		assert.Contains(t, string(line), fmt.Sprintf(`"/%d"`, seen))
		if seen == 3 {
			cancel()
		} else {
			l.Record(audit.Entry{Path: fmt.Sprint("/", seen+1)}, nil)
		}
		return nil
	}))
	assert.Equal(t, 3, seen)
	assert.Len(t, read(t, file+".1", 0), 2)
	assert.Len(t, read(t, file, 0), 3)
}
