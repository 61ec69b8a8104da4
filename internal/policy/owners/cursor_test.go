package owners

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

func FuzzACursorOpensOnlyForItsOwner(f *testing.F) {
	f.Add("task-1")
	f.Add("")
	ours, err := NewCursors(bytes.Repeat([]byte{1}, 32))
	require.NoError(f, err)
	theirs, err := NewCursors(bytes.Repeat([]byte{2}, 32))
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, cursor string) {
		sealed := ours.Seal("alice", cursor)
		opened, err := ours.Open("alice", sealed)
		require.NoError(t, err)
		require.Equal(t, cursor, opened)
		for _, other := range []string{cursor, sealed[1:], ours.Seal("bob", cursor), theirs.Seal("alice", cursor)} {
			_, err := ours.Open("alice", other)
			require.ErrorIs(t, err, fault.CursorInvalid)
		}
	})
}
