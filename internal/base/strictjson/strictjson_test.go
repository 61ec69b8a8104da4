package strictjson

import (
	"bytes"
	stdjson "encoding/json"
	"errors"
	"io"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
)

func TestRFC8785Vectors(t *testing.T) {
	for _, path := range testenv.Vectors(t, "jcs/input/*.json") {
		name := filepath.Base(path)
		input := testenv.Vector(t, "jcs/input/"+name)
		got, err := Canonical(input)
		require.NoError(t, err, name)
		assert.Equal(t, testenv.Vector(t, "jcs/output/"+name), got, name)
		assert.Equal(t, testenv.Vector(t, "jcs/input/"+name), input, "the input is left alone")
	}
}

func TestCanonicalNumbers(t *testing.T) {
	got, err := Canonical([]byte(`[-0, 1.0, 1e21, 1e20, 1e-7, 0.000001, 9007199254740993]`))
	require.NoError(t, err)
	assert.Equal(t, []byte(`[0,1,1e+21,100000000000000000000,1e-7,0.000001,9007199254740992]`), got)
}

func TestAmbiguityIsRefused(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	require.NoError(t, Check([]byte(nested(MaxDepth)), MaxDepth))
	for _, text := range []string{
		"", " ", "{", "[1", "{} {}", "1 x", "[1,]", "01", "NaN", "\ufeff{}", nested(MaxDepth + 1), nested(100_000),
		`{"a":1,"a":1}`, `{"a":1,"\u0061":2}`, `{"unknown":[{"b":1,"b":2}]}`,
		"\"\xff\"", `"\ud800"`, `{"\udc00":1}`, "1e999", `{"unknown":-1e999}`,
	} {
		data := []byte(text)
		require.Error(t, Check(data, MaxDepth), "%.40q", text)
		require.Error(t, Unmarshal(data, new(Raw)))
		require.Error(t, UnmarshalClosed(data, new(Raw)))
		_, err := Canonical(data)
		require.Error(t, err)
	}
}

func TestNamesMatchExactly(t *testing.T) {
	var v struct {
		Name string `json:"name"`
	}
	data := []byte(`{"name":"read","Name":"delete"}`)
	require.NoError(t, Unmarshal(data, &v))
	assert.Equal(t, "read", v.Name)
	require.ErrorContains(t, UnmarshalClosed(data, &v), "unknown")
}

func TestCanonicalWithout(t *testing.T) {
	got, err := CanonicalWithout([]byte(`{"z":{"sig":1.0}, "s\u0069g":"x", "a":null}`), "sig", "absent")
	require.NoError(t, err)
	assert.Equal(t, []byte(`{"a":null,"z":{"sig":1}}`), got)
	for _, text := range []string{"null", "[]", `{"sig":1,"sig":2}`} {
		_, err := CanonicalWithout([]byte(text), "sig")
		require.Error(t, err, text)
	}
}

func FuzzCanonical(f *testing.F) {
	f.Add([]byte(`{"b":[1.50,-0,"\u20ac\ud83d\ude00"],"a":{"":null}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		once, err := Canonical(data)
		if err != nil {
			return
		}
		var before, after any
		require.NoError(t, stdjson.Unmarshal(data, &before))
		require.NoError(t, stdjson.Unmarshal(once, &after))
		require.Equal(t, before, after)
		twice, err := Canonical(once)
		require.NoError(t, err)
		require.Equal(t, once, twice)
	})
}

// checkByTokens is the slow and plain way to what Check does.
func checkByTokens(data []byte, maxDepth int) bool {
	for dec := jsontext.NewDecoder(bytes.NewReader(data)); ; {
		token, err := dec.ReadToken()
		if err != nil || dec.StackDepth() > maxDepth {
			return false
		}
		if _, err := strconv.ParseFloat(token.String(), 64); token.Kind() == '0' && err != nil {
			return false
		}
		if dec.StackDepth() == 0 {
			_, err := dec.ReadToken()
			return errors.Is(err, io.EOF)
		}
	}
}

func FuzzCheck(f *testing.F) {
	for _, seed := range []string{
		`[[[1]]]`, `["\\",[[1]]]`, `["\"[[[","1e999"]`, `["\\\"]]",[[]]]`, `[-1E+999]`, `[1e-999]`, `null`, `1 2`, `"a`, ``,
		`{"a":1,"\u0061":2}`, `{"b":{"a":1,"a":2}}`, `{"b":"\ud800"}`, "{\"b\":\"\xff\"}", `{"a":{"c":1,"c":2}}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		require.Equal(t, checkByTokens(data, 2), Check(data, 2) == nil)
		if checkByTokens(data, MaxDepth) {
			return
		}
		_, err := Canonical(data)
		require.Error(t, err)
		for _, target := range []any{new(any), new(Raw), new(map[string]Raw), new(struct {
			A Raw `json:"a"`
		})} {
			require.Error(t, Unmarshal(data, target), "%T", target)
		}
	})
}

func FuzzCanonicalWithout(f *testing.F) {
	for _, seed := range []string{`{}`, `{"sig":1}`, `{"a":"\\","s\u0069g":[{"sig":1},2],"z":{"b":",}\"","sig":0}}`, `{"sig\"":1,"a":2}`, `[]`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := CanonicalWithout(data, "sig")
		var members map[string]Raw
		if Unmarshal(data, &members) != nil || members == nil {
			require.Error(t, err)
			return
		}
		require.NoError(t, err)
		delete(members, "sig")
		want, err := Marshal(members)
		require.NoError(t, err)
		require.Equal(t, string(want), string(got))
	})
}

func TestRewordNamesNoGoType(t *testing.T) {
	var grant struct {
		Scope []string `json:"scope"`
		TTL   int64    `json:"ttl_s"`
		Done  struct {
			Cost string `json:"cost_usd"`
		} `json:"done"`
	}
	for text, want := range map[string]string{
		`{"ttl":5}`:                 `the member "ttl" is unknown`,
		`{"ttl_s":"5"}`:             `the member "ttl_s" must be a whole number`,
		`{"scope":"call"}`:          `the member "scope" must be an array`,
		`{"done":{"cost_usd":0.1}}`: `the member "done/cost_usd" must be a string`,
	} {
		assert.EqualError(t, Reword(UnmarshalClosed([]byte(text), &grant)), want)
	}
}
