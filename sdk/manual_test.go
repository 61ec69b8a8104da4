package sdk_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const manual = "docs/clients.md"

// blocks returns the manual's code in a language.
func blocks(t *testing.T, language string) (code []string) {
	for _, block := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```$").FindAllStringSubmatch(read(t, manual), -1) {
		code = append(code, block[1])
	}
	require.NotEmpty(t, code, language)
	return code
}

// install runs the manual's console block that has the words, with source as the clone.
func (s shell) install(words, source string) {
	s.t.Helper()
	for _, block := range blocks(s.t, "console") {
		if strings.Contains(block, words) {
			script := strings.NewReplacer("$ ", "", "/path/to/parley", source).Replace(block)
			s.run("bash", "-eu", "-c", script)
			return
		}
	}
	s.t.Fatalf("%s has no command with %q", manual, words)
}

// examples returns the manual's examples as one program, and what their comments say that it prints.
func examples(t *testing.T, language string) (program, printed string) {
	program = strings.Join(blocks(t, language), "\n")
	for _, comment := range regexp.MustCompile(`(?m)^\s*(?:print|console\.log)\(.* (?:#|//) (.*)$`).FindAllStringSubmatch(program, -1) {
		printed += comment[1] + "\n"
	}
	return program, printed
}

// The manual says where a server finds the headers. The tests' own servers look there.
func TestServersFindTheCallerAsTheManualSays(t *testing.T) {
	servers := read(t, "sdk/python/tests/agent.py") + read(t, "sdk/typescript/test/agent.ts")
	calls := regexp.MustCompile("`((?:parley\\.)?caller\\([^`]+\\))`").FindAllStringSubmatch(read(t, manual), -1)
	require.NotEmpty(t, calls)
	for _, call := range calls {
		assert.Contains(t, servers, call[1])
	}
}
