package sdk_test

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/localapi"
)

// sources are each client's files, and how its language declares a type and a member.
var sources = []struct{ tokens, caller, declaration, member string }{
	{"sdk/python/src/parley/_tokens.py", "sdk/python/src/parley/_caller.py", `(?s)\nclass NAME\(.*?\n\n\n`, `(?m)^    (\w+): `},
	{"sdk/typescript/src/tokens.ts", "sdk/typescript/src/caller.ts", `(?s)interface NAME \{.*?\n\}`, `(?m)^  (\w+)\??: `},
}

func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestTypesHaveTheMembersOfTheirSchemas(t *testing.T) {
	var file struct {
		Components struct {
			Schemas map[string]struct{ Properties map[string]any }
		}
	}
	require.NoError(t, yaml.Unmarshal([]byte(localapi.OpenAPI), &file))
	// These are a method's own arguments, or never in an answer to verify.
	elsewhere := map[string][]string{
		"Grant": {"token"}, "Completion": {"executor", "result_hash"}, "Hop": nil,
		"Token": {"token", "completion", "countersignature", "attestations"},
	}
	for _, source := range sources {
		for name, others := range elsewhere {
			declared := regexp.MustCompile(strings.Replace(source.declaration, "NAME", name, 1)).FindString(read(t, source.tokens))
			want := slices.Collect(maps.Keys(file.Components.Schemas[name].Properties))
			assert.ElementsMatch(t, want, append(matches(source.member, declared), others...), "%s in %s", name, source.tokens)
		}
	}
}

func TestCallerHasEveryHeader(t *testing.T) {
	_, table, _ := strings.Cut(strings.ToLower(read(t, "docs/socket.md")), "| header | value |")
	table, _, _ = strings.Cut(table, "\n\n")
	want := matches("`(parley-[a-z-]+)`", strings.Join(matches(`(?m)^\|([^|]*)\|`, table), ""))
	require.NotEmpty(t, want)
	for _, source := range sources {
		assert.ElementsMatch(t, want, matches(`"(parley-[a-z-]+)"`, read(t, source.caller)), source.caller)
	}
}
