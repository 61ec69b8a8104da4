package sfv

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/dunglas/httpsfv"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
)

func canonical(dict Dictionary) string {
	members := make([]string, len(dict))
	for i, m := range dict {
		members[i] = m.Key + strings.TrimPrefix("="+string(m.Append(nil)), "="+string(True))
	}
	return strings.Join(members, ", ")
}

// read takes an Item or a List, which reach us only inside a Dictionary, by the same steps.
func read(kind string, lines []string) (string, error) {
	if kind == "dictionary" {
		dict, err := Parse(lines)
		return canonical(dict), err
	}
	p := parser{rest: strings.TrimLeft(strings.Join(lines, ", "), " ")}
	var members []string
	for {
		var item Item
		if kind == "list" && p.skip('(') {
			item.List = p.innerList()
		} else {
			item.Value = p.value()
		}
		item.Params = p.params()
		members = append(members, string(item.Append(nil)))
		if p.rest = strings.TrimLeft(p.rest, map[string]string{"item": " ", "list": " \t"}[kind]); p.rest == "" {
			return strings.Join(members, ", "), p.err
		} else if kind == "item" || !p.skip(',') {
			p.fail("more follows")
		}
		p.rest = strings.TrimLeft(p.rest, " \t")
	}
}

func TestStructuredFieldVectors(t *testing.T) {
	checked := 0
	for _, file := range testenv.Vectors(t, "httpsig/structured-field-tests/*.json") {
		var cases []struct {
			Name           string
			Raw, Canonical []string
			Type           string `json:"header_type"`
			MustFail       bool   `json:"must_fail"`
			CanFail        bool   `json:"can_fail"`
		}
		data, err := os.ReadFile(file)
		require.NoError(t, err)
		require.NoError(t, json.Unmarshal(data, &cases))
		for _, c := range cases {
			if checked++; c.Canonical == nil {
				c.Canonical = c.Raw
			}
			want := strings.Join(c.Canonical, ", ")
			got, err := read(c.Type, c.Raw)
			switch {
			case c.MustFail || want == "":
				assert.Error(t, err, c.Name)
			case c.Type == "dictionary" && err != nil && strings.Count(strings.Join(c.Raw, ","), ",") > strings.Count(want, ","):
				assert.ErrorContains(t, err, "repeats a key", c.Name)
			case err != nil:
				assert.True(t, c.CanFail, "%s: %v", c.Name, err)
			default:
				assert.Equal(t, want, got, c.Name)
			}
		}
	}
	require.Greater(t, checked, 1000)
}

func TestAValueHasOneType(t *testing.T) {
	dict, err := Parse([]string{`text="a\"\\b", token=a/b, integer=-07, bytes=:aGk:`, `decimal=1.0, flag, date=@1, display=%"a", list=(a)`})
	require.NoError(t, err)
	got := map[string]string{}
	for _, m := range dict {
		note := func(value any, ok bool) {
			if ok {
				got[m.Key] += fmt.Sprint(value)
			}
		}
		note(m.Value.Text())
		note(m.Value.Token())
		note(m.Value.Integer())
		note(m.Value.Bytes())
		assert.Equal(t, m.Key == "integer" || m.Key == "decimal", m.Value.IsNumber(), m.Key)
	}
	assert.Equal(t, map[string]string{"text": `a"\b`, "token": "a/b", "integer": "-7", "bytes": "[104 105]"}, got)
}

func TestBounds(t *testing.T) {
	for field, want := range map[string]string{
		"a=" + strings.Repeat("b", MaxSize):          "longer than",
		"a" + strings.Repeat(";b", maxParts):         "parts",
		"a=(" + strings.Repeat("b ", maxParts) + ")": "parts",
		"a=1, b=2, a=1": "repeats",
	} {
		_, err := Parse([]string{field})
		assert.ErrorContains(t, err, want)
	}
}

// The library writes a Decimal through a float and a Display String in its own
// way, and demands a Byte Sequence's padding.
var writtenOtherwise = regexp.MustCompile(`\d\.\d|%"|:([\w+/]{4})*[\w+/]{2,3}:`)

func FuzzParse(f *testing.F) {
	f.Add(`sig=("@method" "a";key="b\\");created=01;nonce="x";t, b=:aGl=:;c=?0`)
	f.Add(`a=-1.50, b=@-5, c=%"%c3%a9", d=( a  b );x=*y`)
	f.Fuzz(func(t *testing.T, field string) {
		dict, err := Parse([]string{field})
		if err != nil {
			return
		}
		again, err := Parse([]string{canonical(dict)})
		require.NoError(t, err)
		require.Equal(t, dict, again)
		if writtenOtherwise.MatchString(field) {
			return
		}
		theirs, err := httpsfv.UnmarshalDictionary([]string{field})
		require.NoError(t, err)
		want, err := httpsfv.Marshal(theirs)
		require.NoError(t, err)
		require.Equal(t, want, canonical(dict))
	})
}
