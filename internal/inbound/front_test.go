package inbound

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
)

func FuzzReadFront(f *testing.F) {
	f.Add("GET", "/a?b", "0", "192.0.2.1, ::1")
	f.Add("POST", "/", "", "")
	f.Fuzz(func(t *testing.T, method, uri, length, clients string) {
		req := &prove.Request{Header: http.Header{
			"X-Original-Method": {method}, "X-Original-Uri": {uri}, "X-Original-Host": {"a"}, "X-Original-Length": {length}, "X-Forwarded-For": {clients},
		}}
		assert.Regexp(t, `^[\[\]0-9a-f:.]*$`, clientOf(req.Header))
		if readFront(&config.ForwardAuth{Proxy: config.ProxyNginx}, req) == nil {
			assert.Equal(t, length == "" || strings.Trim(length, "0") != "", req.Withheld)
		}
	})
}
