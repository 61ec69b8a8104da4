package textfile_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/textfile"
)

func TestDecode(t *testing.T) {
	for name, saved := range map[string]string{
		"UTF-8":         "é b\n",
		"with a mark":   "\ufeffé b\n",
		"CRLF":          "é b\r\n",
		"CR":            "é b\r",
		"pasted spaces": "é\u00a0\u200bb\n",
		"UTF-16LE":      "\xff\xfe\xe9\x00 \x00b\x00\r\x00\n\x00",
		"UTF-16BE":      "\xfe\xff\x00\xe9\x00 \x00b\x00\n",
	} {
		text, err := textfile.Decode([]byte(saved))
		require.NoError(t, err, name)
		assert.Equal(t, "é b\n", string(text), name)
	}
}

func TestDecodeDoesNotGuess(t *testing.T) {
	for saved, want := range map[string]string{"a\ncaf\xe9\n": "line 2", "\ufeffa\ncaf\xe9\n": "line 2", "a\x00b\x00": "line 1"} {
		_, err := textfile.Decode([]byte(saved))
		assert.ErrorContains(t, err, want+" is not UTF-8", "%q", saved)
	}
}

func TestReadIsBounded(t *testing.T) {
	file := filepath.Join(t.TempDir(), "large")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	require.NoError(t, os.Truncate(file, textfile.MaxSize+1))
	_, err := textfile.Read(file)
	assert.ErrorContains(t, err, "larger than 16 MiB")
}
