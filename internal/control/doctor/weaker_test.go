package doctor

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryUnsafeSettingIsKnownAndInTheThreatModel(t *testing.T) {
	read := func(path string) string {
		data, err := os.ReadFile(path)
		require.NoError(t, err)
		return string(data)
	}
	files, err := filepath.Glob("../../config/*.go")
	require.NoError(t, err)
	found := 0
	for _, file := range files {
		for _, m := range regexp.MustCompile(`yaml:"(unsafe_\w+)`).FindAllStringSubmatch(read(file), -1) {
			found++
			assert.Contains(t, GivesUp, m[1])
		}
	}
	require.NotZero(t, found)
	for setting := range GivesUp {
		assert.Regexp(t, "(?m)^\\| `?"+regexp.QuoteMeta(setting), read("../../../docs/threat-model.md"))
	}
}
