package docs_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	namedTest    = regexp.MustCompile("`((?:\\w+\\.)?Test\\w+)`")
	declaredTest = regexp.MustCompile(`(?m)^func (Test\w+)\(\w+ \*testing\.T\)`)
)

func TestEveryTestInTheConformanceTablesExists(t *testing.T) {
	declared := map[string]bool{}
	require.NoError(t, filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(entry.Name(), "_test.go") {
			return err
		}
		source, err := os.ReadFile(path)
		for _, test := range declaredTest.FindAllStringSubmatch(string(source), -1) {
			declared[test[1]], declared[filepath.Base(filepath.Dir(path))+"."+test[1]] = true, true
		}
		return err
	}))
	named := namedTest.FindAllStringSubmatch(pages(t)["conformance.md"], -1)
	require.NotEmpty(t, named)
	for _, test := range named {
		assert.True(t, declared[test[1]], "conformance.md names %s, which does not exist", test[1])
	}
}
