package audit

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/keys"
)

func TestALogThatWasEmptiedToMakeRoomGoesOnCleanly(t *testing.T) {
	key, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	for _, makeRoom := range []func(string) error{os.Remove, func(path string) error { return os.Truncate(path, 0) }} {
		l, err := Open(filepath.Join(t.TempDir(), "log"), 1<<20, key, time.Now, func(*Entry) {})
		require.NoError(t, err)
		l.Record(Entry{Peer: "before"}, nil)
		l.file.Close() // so that a write fails
		l.Record(Entry{Peer: "lost"}, nil)
		require.NoError(t, makeRoom(l.path))
		l.Record(Entry{Peer: "after"}, nil)
		require.NoError(t, l.Close())

		data, err := os.ReadFile(l.path)
		require.NoError(t, err)
		require.True(t, json.Valid(data), "%q", data)
		require.EqualValues(t, len(data), l.size)
	}
}
