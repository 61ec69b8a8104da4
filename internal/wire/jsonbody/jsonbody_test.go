package jsonbody

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCheckHeader(t *testing.T) {
	for value, ok := range map[string]bool{
		"application/json": true, "Application/JSON; charset=UTF-8": true, "application/a2a+json": true,
		"": false, "text/plain": false, "application/json; charset=utf-16": false, "application/json; charset=utf-8; charset=utf-7": false,
	} {
		assert.Equal(t, ok, CheckHeader(http.Header{"Content-Type": {value}}) == nil, value)
	}
	assert.Error(t, CheckHeader(http.Header{"Content-Type": {"application/json", "text/plain"}}))
	assert.Error(t, CheckHeader(http.Header{"Content-Type": {"application/json"}, "Content-Encoding": {"identity", "gzip"}}))
}

var refused = []string{``, `[]`, `7`, `null`, `{}{}`, `{"a":1,"\u0061":2}`, `{"a":{"b":1,"b":2}}`, `{"a":"\ud800"}`, "{\"a\":\"\xff\"}", `{"a":NaN}`}

func TestParseRefuses(t *testing.T) {
	wide := `{"a":0`
	for i := range maxMembers {
		wide += fmt.Sprintf(`,"%d":0`, i)
	}
	for _, body := range append(refused, wide+"}", `{"a":`+strings.Repeat("[", MaxDepth)+strings.Repeat("]", MaxDepth)+`}`) {
		_, err := Parse([]byte(body))
		assert.Error(t, err, "%.64s", body)
	}
}

func TestGetRefusesANameThatIsAlike(t *testing.T) {
	for _, other := range []string{"TaskId", "task_id", "task-id", "taſkId", "tas\u212aId"} {
		o, err := Parse([]byte(`{"taskId":"a","` + other + `":"b"}`))
		require.NoError(t, err)
		_, err = o.Text("taskId")
		assert.Error(t, err, other)
	}
}

func TestEditsKeepValuesAsWritten(t *testing.T) {
	o, err := Parse([]byte(` { "n" : 12345678901234567890.0, "list": [1, 2.50, 3] } `))
	require.NoError(t, err)
	list, left, err := Filter(o[1].Value, func(e Raw) bool { return string(e) != "1" })
	require.NoError(t, err)
	assert.Equal(t, 2, left)
	assert.Equal(t, `{"n":12345678901234567890.0,"list":[2.50,3],"new":"\""}`, string(o.With("list", list).With("new", Quote(`"`)).Raw()))
	assert.Equal(t, `[1, 2.50, 3]`, string(o[1].Value))
}

func TestRPCErrorHasOnlyAValidID(t *testing.T) {
	for request, id := range map[string]string{`{"id":"a"}`: `"a"`, `{"id":-9007199254740993}`: `-9007199254740993`, `{"id":{}}`: ``, `{"id":1`: ``} {
		assert.Equal(t, id, string(NewRPCError([]byte(request), 1, "", nil).ID))
	}
}

// FuzzParse holds us against encoding/json, which ignores case and takes the last of two members.
func FuzzParse(f *testing.F) {
	for _, body := range append(refused, ` {"name" : "a", "b": [{"c": 1e3}]}`, `{"name":"a","NAME":"b"}`) {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		o, err := Parse(body)
		if err != nil {
			return
		}
		require.JSONEq(t, string(body), string(o.Raw()))
		if name, err := o.Text("name"); err == nil {
			var lenient struct{ Name string }
			require.NoError(t, json.Unmarshal(body, &lenient))
			require.Equal(t, lenient.Name, name)
		}
	})
}
