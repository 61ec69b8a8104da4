package mcp

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func asItIs(cursor string) (string, error) { return cursor, nil }

const declaring = `{"_meta":{"io.modelcontextprotocol/clientCapabilities":%s}}`

var declarations = map[string]string{
	request("initialize", `{"capabilities":{"roots":{"listChanged":true},"sampling":{}},"n":1.50}`): request("initialize", `{"capabilities":{"sampling":{}},"n":1.50}`),
	request("initialize", `{"Capabilities":{"ROOTS":{},"r\u006fots":{}}}`):                          request("initialize", `{"Capabilities":{}}`),
	request("ping", strings.Replace(declaring, "%s", `{"roots":{},"elicitation":{}}`, 1)):           request("ping", strings.Replace(declaring, "%s", `{"elicitation":{}}`, 1)),
	request("ping", `{"meta":{"io.modelcontextprotocol/client_capabilities":{"roots":{}}}}`):        request("ping", `{"meta":{"io.modelcontextprotocol/client_capabilities":{}}}`),

	request("initialize", `{"capabilities":{"sampling":{}}}`):                       "",
	request("tools/call", `{"name":"a","arguments":{"capabilities":{"roots":[]}}}`): "",
	request("vendor/trees", `{"capabilities":{"roots":3},"roots":[]}`):              "",
}

func TestRootsAreRemovedFromWhatAClientDeclares(t *testing.T) {
	for body, want := range declarations {
		m, err := Read([]byte(body))
		require.NoError(t, err, body)
		assert.False(t, m.SetsRoots, body)
		edited, err := m.Forwarded(false, asItIs)
		require.NoError(t, err)
		assert.Equal(t, want, string(edited))
		kept, err := m.Forwarded(true, asItIs)
		require.NoError(t, err)
		assert.Nil(t, kept)
	}
}

var settingRoots = map[string]bool{
	`{"id":1,"result":{"roots":[{"uri":"file:///"}]}}`:                               true,
	`{"id":1,"result":{"Roots":[]}}`:                                                 true,
	`{"id":1,"method":"ping","result":{"roots":[]}}`:                                 true,
	`{"method":"notifications/roots/list_changed"}`:                                  true,
	request("tools/call", `{"name":"a","inputResponses":{"q":{},"r":{"roots":[]}}}`): true,
	request("tasks/update", `{"taskId":"1","input_responses":{"r":{"roots":[]}}}`):   true,

	`{"id":1,"error":{"code":-32601}}`:                                                    false,
	`{"id":1,"result":{"action":"accept","content":{"roots":"two"}}}`:                     false,
	request("tools/call", `{"name":"a","inputResponses":{"roots":{"action":"decline"}}}`): false,
}

func TestMessagesThatSetRoots(t *testing.T) {
	for body, want := range settingRoots {
		m, err := Read([]byte(body))
		require.NoError(t, err, body)
		assert.Equal(t, want, m.SetsRoots, body)
	}
	var crowd strings.Builder
	for i := range 2000 {
		crowd.WriteString(`"` + strings.Repeat("a", i+1) + `":0,`)
	}
	for _, body := range []string{
		`{"method":"Notifications/roots/listChanged"}`, request("Initialize", `{"capabilities":{"roots":{}}}`),
		`{"id":1,"result":{` + crowd.String() + `"roots":[]}}`, request("initialize", `{"capabilities":{`+crowd.String()+`"roots":{}}}`),
	} {
		_, err := Read([]byte(body))
		assert.Error(t, err, "%.80s", body)
	}
}

func FuzzForwarded(f *testing.F) {
	for body := range declarations {
		f.Add(body)
	}
	for body := range settingRoots {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		m, err := Read([]byte(body))
		if err != nil {
			return
		}
		edited, err := m.Forwarded(false, asItIs)
		require.NoError(t, err)
		if edited == nil {
			require.False(t, m.declaresRoots)
			return
		}
		again, err := Read(edited)
		require.NoError(t, err)
		require.False(t, again.declaresRoots)
		require.Equal(t, []any{m.Method, m.Uses, m.Tasks, m.SetsRoots}, []any{again.Method, again.Uses, again.Tasks, again.SetsRoots})
	})
}
