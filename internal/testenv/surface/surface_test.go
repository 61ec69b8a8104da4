package surface

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestARecordOnlyGrows(t *testing.T) {
	file := filepath.Join(t.TempDir(), "facts.txt")
	recorded := func() string {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		return string(text)
	}
	require.ErrorContains(t, Check(file, []string{"b"}, false), "are new")
	require.NoError(t, Check(file, []string{"c", "b"}, true))
	require.NoError(t, Check(file, []string{"b", "c"}, false))

	assert.ErrorContains(t, Check(file, []string{"a", "b", "c"}, false), "`make generate`:\n\ta")
	assert.ErrorContains(t, Check(file, []string{"b"}, false), "gone or changed:\n\tc")
	assert.Equal(t, "b\nc\n", recorded())

	assert.ErrorContains(t, Check(file, []string{"a", "b"}, true), "gone or changed:\n\tc")
	assert.Equal(t, "a\nb\nc\n", recorded())
	assert.ErrorContains(t, Check(file, nil, true), "nothing was found")
}
