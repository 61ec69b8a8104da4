package yamlfile_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config/yamlfile"
)

type document struct {
	Name   string            `yaml:"name"`
	Count  int8              `yaml:"count"`
	Ready  bool              `yaml:"ready"`
	Tags   []string          `yaml:"tags"`
	Labels map[string]string `yaml:"labels"`
	Parts  []document        `yaml:"parts"`
	Hidden string            `yaml:"-"`
}

func (d *document) Check() error {
	if d.Count < 0 {
		return yamlfile.At("count", errors.New("is negative"))
	}
	return nil
}

func TestDecode(t *testing.T) {
	for text, want := range map[string]document{
		"":                          {},
		"# nothing\n":               {},
		"%YAML 1.2\n---\nname: a\n": {Name: "a"},
		"name: 007":                 {Name: "007"},
		"name: no":                  {Name: "no"},
		"name: >-\n  a\n  b\n":      {Name: "a b"},
		"count: 010\nready: Yes":    {Count: 10, Ready: true},
		"tags: a":                   {Tags: []string{"a"}},
		"tags:\n# - a\n":            {Tags: []string{}},
		"name: &n a\ntags: [*n, b]": {Name: "a", Tags: []string{"a", "b"}},
		"labels: {a: b}":            {Labels: map[string]string{"a": "b"}},
	} {
		var got document
		require.NoError(t, yamlfile.Decode([]byte(text), &got), text)
		assert.Equal(t, want, got, text)
	}
}

func TestErrorsNameTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"name: a\nCuont: 1":                    `line 2: unknown key "Cuont"; the nearest known key is "count"`,
		`"-": a`:                               `line 1: unknown key "-"`,
		"name: a\nname: b":                     "line 2: ",
		"parts:\n- name: a\n  count: -1":       "line 3: count: is negative",
		"count: 128":                           `line 1: count: "128" is not a whole number`,
		"ready: maybe":                         "line 1: ready: ",
		"name: [a]":                            "line 1: name: expected a single value",
		"just text":                            "line 1: expected keys with values",
		"name: a\n---\nname: b":                "line 3: a second YAML document",
		"parts:\n\t- name: a":                  "line 2: ",
		"tags: [*a]":                           "line 1: an unknown alias",
		"parts: &p [{parts: *p}]":              "line 1: parts: an unknown alias",
		"parts:\n- &a {name: a}\n- <<: *a":     "line 3: a key is a plain name",
		"tags: [a, null]":                      "line 1: a list has an empty item",
		"parts: [&a null]":                     "line 1: a list has an empty item",
		"name: &a null\nparts: [*a]":           "line 2: a list has an empty item",
		"tags: " + strings.Repeat("[", 3000):   "line 1: nested more than 64 deep",
		"tags:\n" + strings.Repeat("- ", 3000): "line 2: nested more than 64 deep",
	} {
		assert.ErrorContains(t, yamlfile.Decode([]byte(text), new(document)), want, "%.64q", text)
	}
}

func TestAliasesCannotMultiplyWithoutBound(t *testing.T) {
	var text strings.Builder
	text.WriteString("parts:\n- &a0 {tags: [" + strings.Repeat("a,", 500) + "a]}\n")
	for i := range 30 {
		fmt.Fprintf(&text, "- &a%d {parts: [*a%d, *a%[2]d]}\n", i+1, i)
	}
	assert.ErrorContains(t, yamlfile.Decode([]byte(text.String()), new(document)), "more than 1048576 values")
}
