package a2a

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

func opened(cursor string) (string, error) { return "<" + cursor + ">", nil }

func TestOpenCursor(t *testing.T) {
	const list = `{"jsonrpc":"2.0","id":1,"method":"ListTasks","params":%s}`
	for _, tt := range []struct{ target, params, wantTarget, wantParams string }{
		{"/tasks?a=%41&pageToken=x&page_token[0]=y&pageToken=", "", "/tasks?a=%41&pageToken=%3Cx%3E&page_token[0]=%3Cy%3E&pageToken=", ""},
		{"", `{"pageSize":1,"pageToken":"x","page_token":7}`, "", `{"pageSize":1,"pageToken":"<x>","page_token":"<7>"}`},
		{"", `{"pageToken":""}`, "", `{"pageToken":""}`},
	} {
		method, body, want := http.MethodGet, "", ""
		if tt.params != "" {
			method, body, want = http.MethodPost, strings.Replace(list, "%s", tt.params, 1), strings.Replace(list, "%s", tt.wantParams, 1)
		}
		r, err := Read(method, tt.target, http.Header{"Content-Type": {"application/json"}}, []byte(body))
		require.NoError(t, err)
		target, edited, err := r.OpenCursor(tt.target, opened)
		require.NoError(t, err)
		assert.Equal(t, tt.wantTarget+want, target+string(edited))
	}
}

func FuzzEditQuery(f *testing.F) {
	f.Add("a=b&pageToken=x&page%54oken=y")
	f.Fuzz(func(t *testing.T, query string) {
		before, err := url.ParseQuery(query)
		if err != nil {
			return
		}
		target, err := editQuery("/?"+query, pageToken, opened)
		require.NoError(t, err)
		after, err := url.ParseQuery(target[2:])
		require.NoError(t, err)
		for name, values := range before {
			for i, value := range values {
				if stem, _, _ := strings.Cut(name, "["); value != "" && jsonbody.Alike(stem, pageToken) {
					value = "<" + value + ">"
				}
				require.Equal(t, value, after[name][i])
			}
		}
	})
}
