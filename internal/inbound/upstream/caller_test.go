package upstream

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A field that is left out of either would reach the agent as the client wrote it.
func TestEveryCallerFieldIsOverwritten(t *testing.T) {
	source, err := os.ReadFile("caller.go")
	require.NoError(t, err)
	set := map[string]bool{}
	for _, m := range regexp.MustCompile(`\tset\((?:"Parley-|field\.)([\w-]+)`).FindAllSubmatch(source, -1) {
		set["Parley-"+string(m[1])] = true
	}
	assert.ElementsMatch(t, slices.Collect(maps.Keys(set)), CallerFields)

	page, err := os.ReadFile("../../../docs/forward-auth.md")
	require.NoError(t, err)
	for _, name := range CallerFields {
		variable := strings.ToLower(strings.ReplaceAll(name, "-", "_"))
		assert.Regexp(t, `auth_request_set \$`+variable+` +\$upstream_http_`+variable+`;`, string(page))
		assert.Regexp(t, `proxy_set_header `+name+` +\$`+variable+`;`, string(page))
		assert.Regexp(t, `copy_headers.* `+name+`\s`, string(page))
	}
}
