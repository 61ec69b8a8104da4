package inbound

import (
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
)

// A field that is left out of either would reach the agent as the client wrote it.
func TestEveryCallerFieldIsOverwritten(t *testing.T) {
	source, err := os.ReadFile("caller.go")
	require.NoError(t, err)
	set := map[string]bool{}
	for _, m := range regexp.MustCompile(`\tset\((?:"Parley-|field\.)([\w-]+)`).FindAllSubmatch(source, -1) {
		set["Parley-"+string(m[1])] = true
	}
	assert.ElementsMatch(t, slices.Collect(maps.Keys(set)), callerFields)

	page, err := os.ReadFile("../../docs/forward-auth.md")
	require.NoError(t, err)
	for _, name := range callerFields {
		variable := strings.ToLower(strings.ReplaceAll(name, "-", "_"))
		assert.Regexp(t, `auth_request_set \$`+variable+` +\$upstream_http_`+variable+`;`, string(page))
		assert.Regexp(t, `proxy_set_header `+name+` +\$`+variable+`;`, string(page))
		assert.Regexp(t, `copy_headers.* `+name+`\s`, string(page))
	}
}

const sampleTrace = "4bf92f3577b34da6a3ce929d0e0e4736"

func TestTraceID(t *testing.T) {
	for form, valid := range map[string]bool{
		"00-T-00f067aa0ba902b7-01": true, "01-T-00f067aa0ba902b7-01-more": true,
		"00-T-00f067aa0ba902b7-01-more": false, "ff-T-00f067aa0ba902b7-01": false,
		"00-T-0000000000000000-01": false, "00-T-00F067AA0BA902B7-01": false, "T": false,
	} {
		assert.Equal(t, valid, traceID(http.Header{"Traceparent": {strings.Replace(form, "T", sampleTrace, 1)}}) == sampleTrace, form)
	}
}

func FuzzTraceID(f *testing.F) {
	f.Add("00-" + sampleTrace + "-00f067aa0ba902b7-01")
	f.Add("00-" + strings.Repeat("0", 32) + "-00f067aa0ba902b7-01")
	f.Fuzz(func(t *testing.T, line string) {
		id := traceID(http.Header{"Traceparent": {line}})
		assert.Regexp(t, `^[0-9a-f]{32}$`, id)
		assert.NotEmpty(t, strings.Trim(id, "0"))
	})
}

func FuzzReadFront(f *testing.F) {
	f.Add("GET", "/a?b", "0", "192.0.2.1, ::1")
	f.Add("POST", "/", "", "")
	f.Fuzz(func(t *testing.T, method, uri, length, clients string) {
		req := &Request{Header: http.Header{
			"X-Original-Method": {method}, "X-Original-Uri": {uri}, "X-Original-Host": {"a"}, "X-Original-Length": {length}, "X-Forwarded-For": {clients},
		}}
		assert.Regexp(t, `^[\[\]0-9a-f:.]*$`, clientOf(req.Header))
		if readFront(&config.ForwardAuth{Proxy: config.ProxyNginx}, req) == nil {
			assert.Equal(t, length == "" || strings.Trim(length, "0") != "", req.withheld)
		}
	})
}
