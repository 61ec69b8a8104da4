package e2e

import (
	"context"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

// newFrontedMall takes the members of forward_auth.
func newFrontedMall(t *testing.T, members string) *mall {
	return newMall(t, `forward_auth: {listen: "127.0.0.1:0", `+members+"}")
}

// question describes an order as a proxy of that kind does.
func (m *mall) question(kind string, o *order) *http.Request {
	if kind == "envoy" {
		return o.to(m.t, m.ForwardAuth)
	}
	prefix, body := "X-Forwarded-", ""
	switch kind {
	case "nginx":
		prefix = "X-Original-"
	case "traefik":
		body = o.body
	}
	req := newRequest(m.t, http.MethodGet, "http://"+m.ForwardAuth+"/ask", body)
	req.Header = o.Header.Clone()
	for name, value := range map[string]string{"Method": o.Method, "Uri": o.Target, "Host": o.Authority, "Length": strconv.Itoa(len(o.body))} {
		req.Header.Set(prefix+name, value)
	}
	return req
}

func (m *mall) ask(kind string, o *order) reply { return send(m.t, plainHTTP, m.question(kind, o)) }

func at(target string) func(*order) { return func(o *order) { o.Target = target } }

func TestForwardAuthDecides(t *testing.T) {
	for kind, more := range map[string]string{"nginx": "", "caddy": "", "traefik": ", sends_body: true", "envoy": ", sends_body: true"} {
		t.Run(kind, func(t *testing.T) {
			m := newFrontedMall(t, "proxy: "+kind+more)
			o := m.order(func(o *order) {
				o.Header = http.Header{"X-Forwarded-For": {"192.0.2.1, 192.0.2.7"}}
			})
			r := m.ask(kind, o)
			require.Equal(t, http.StatusOK, r.Status, r.Body)
			assert.Equal(t, "acme", r.Header.Get("Parley-Tenant"))
			assert.Equal(t, []string{""}, r.Header["Parley-Peer"])
			logged := m.decisions("call", "allow")[0]
			assert.Equal(t, "POST /v1/agent/verify 192.0.2.7:0", logged.Method+" "+logged.Path+" "+logged.Remote)
			m.ask(kind, o).refusedTenant(fault.TenantReplayDetected)
			m.place(o).refusedTenant(fault.TenantReplayDetected)

			// A client's own copies of every kind's fields, which the proxy overwrites only in part.
			steering := m.order(at("/peers"))
			for _, prefix := range []string{"X-Forwarded-", "X-Original-"} {
				steering.Header[prefix+"Uri"], steering.Header[prefix+"Method"], steering.Header[prefix+"Host"] = []string{"/open"}, []string{"GET"}, []string{"a"}
			}
			m.ask(kind, steering).refused(fault.AuthenticationRequired)
			m.place(steering).refused(fault.AuthenticationRequired)

			for _, name := range []string{"Parley-Peer", "Parley-Token", "Parley-On-Behalf-Of", "Parley_Caller", "parley.tenant", "Parley-Admin", "X-Http-Method-Override", "X_Original_Url"} {
				m.ask(kind, m.order(func(o *order) { o.Header[name] = []string{"x"} })).refused(fault.RequestInvalid, name)
			}
			for _, name := range []string{"Connection", "X-Forwarded-Connection"} {
				m.ask(kind, m.order(func(o *order) { o.Header[name] = []string{"keep-alive, parley-tenant"} })).refused(fault.RequestInvalid, name)
			}
			assert.Equal(t, kind == "envoy", r.Header.Get("X-Envoy-Auth-Headers-To-Remove") == "parley-receiver,parley-identity")
			ambiguous := m.ask(kind, m.order(at("/open/../peers")))
			ambiguous.refused(fault.PathAmbiguous)
			assert.Equal(t, kind == "nginx", ambiguous.Status == http.StatusForbidden)

			signed, changed, forProtocols := m.order(withSignedBody), m.order(withSignedBody), fault.RouteNeedsProxy
			if changed.body = "other"; more == "" {
				forProtocols = fault.BodyNotForwarded
				m.ask(kind, signed).refusedTenant(fault.BodyNotForwarded)
				m.place(signed).echo()
			} else {
				assert.Equal(t, http.StatusOK, m.ask(kind, signed).Status)
				m.ask(kind, changed).refusedTenant(fault.TenantInvalidSignature)
				changed.body = ""
				m.ask(kind, changed).refusedTenant(fault.BodyNotForwarded)
			}
			for _, path := range []string{"/mcp", "/a2a"} {
				m.ask(kind, m.order(withSignedBody, at(path))).refused(forProtocols)
				m.ask(kind, m.order(at(path))).refused(fault.RouteNeedsProxy)
			}
			assert.Equal(t, http.StatusOK, m.ask(kind, m.order(at("/open"), func(o *order) { o.body = "no rule needs it" })).Status)
		})
	}
}

func TestForwardAuthTakesNoLengthForNoBody(t *testing.T) {
	m := newFrontedMall(t, "proxy: nginx")
	for _, stated := range [][]string{nil, {""}, {"-0"}, {"5"}, {"0", "0"}} {
		req := m.question("nginx", m.order())
		req.Header["X-Original-Length"], req.Header["X-Forwarded-Length"] = stated, []string{"0"}
		send(t, plainHTTP, req).refusedTenant(fault.BodyNotForwarded, stated)
	}
	for _, uris := range [][]string{nil, {"/open", "/open"}} {
		req := m.question("nginx", m.order())
		req.Header["X-Original-Uri"] = uris
		send(t, plainHTTP, req).refused(fault.RequestInvalid)
	}
}

func TestForwardAuthWithoutTheWholeBody(t *testing.T) {
	for _, kind := range []string{"traefik", "envoy"} {
		t.Run(kind, func(t *testing.T) {
			m := newFrontedMall(t, "proxy: "+kind)
			m.ask(kind, m.order()).refusedTenant(fault.BodyNotForwarded)
		})
	}
	m := newFrontedMall(t, "proxy: envoy, sends_body: true")
	m.ask("envoy", m.order(withSignedBody, func(o *order) { o.Header.Set("X-Envoy-Auth-Partial-Body", "true") })).refusedTenant(fault.BodyNotForwarded)
	star := newRequest(t, http.MethodOptions, "http://"+m.ForwardAuth, "")
	star.URL.Opaque = "*"
	send(t, plainHTTP, star).refused(fault.PathAmbiguous)
}

func TestForwardAuthAnswersItsProxyAlone(t *testing.T) {
	t.Run("from", func(t *testing.T) {
		m := newFrontedMall(t, "proxy: caddy, from: [192.0.2.0/24]")
		m.ask("caddy", m.order()).refused(fault.RouteUnknown)
	})
	t.Run("socket", func(t *testing.T) {
		m := newMall(t, `forward_auth: {proxy: caddy, listen: "unix://ask.sock"}`)
		path := strings.TrimPrefix(m.ForwardAuth, "unix://")
		assert.Equal(t, m.opts.Home.Path("ask.sock"), path)
		assert.EqualValues(t, 0o600, must(os.Stat(path)).Mode().Perm())
		m.ForwardAuth = "localhost"
		via := &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", path) }}
		assert.Equal(t, http.StatusOK, send(t, via, m.question("caddy", m.order())).Status)
	})
}
