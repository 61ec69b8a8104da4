package inbound

import (
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/proxy"
)

// A front names the fields in which one kind of proxy describes a call. Those
// of another kind would be the client's own, and are never read.
type front struct{ method, target, host, length string }

var fronts = map[string]front{
	config.ProxyNginx:   {"X-Original-Method", "X-Original-Uri", "X-Original-Host", "X-Original-Length"},
	config.ProxyCaddy:   {"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host", "X-Forwarded-Length"},
	config.ProxyTraefik: {"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host", ""},
	config.ProxyEnvoy:   {}, // repeats the call's own request line and Host
}

// readFront turns the proxy's request into the call that it asks about.
func readFront(settings *config.ForwardAuth, req *Request) error {
	f := fronts[settings.Proxy]
	if f.method != "" {
		for name, into := range map[string]*string{f.method: &req.Method, f.target: &req.Target, f.host: &req.Host} {
			if len(req.Header[name]) != 1 {
				return fault.RequestInvalid.Errorf("%s must send exactly one %s", settings.Proxy, name)
			}
			*into = req.Header[name][0]
		}
	}
	if !httpguts.ValidHeaderFieldName(req.Method) || strings.ContainsAny(req.Target, " \t") {
		return fault.RequestInvalid.Errorf("the forwarded method or URI is malformed")
	}
	if !settings.SendsBody || isCutShort(req) {
		req.Body, req.Length = http.NoBody, statedLength(req.Header[f.length])
		if req.withheld = req.Length != 0; req.Length >= 0 {
			req.Header.Set("Content-Length", strconv.FormatInt(req.Length, 10)) // which a signature may cover
		}
	}
	return checkNoDisguise(req.Header)
}

// statedLength is -1 unless the proxy gave a number. The lack of one says
// nothing: proxies drop Content-Length, and HTTP/2 needs none.
func statedLength(lines []string) int64 {
	if len(lines) == 1 {
		if n, err := strconv.ParseUint(lines[0], 10, 63); err == nil {
			return int64(n)
		}
	}
	return -1
}

// isCutShort reports whether a proxy that should send the body plainly did not.
func isCutShort(req *Request) bool {
	if slices.ContainsFunc(req.Header["X-Envoy-Auth-Partial-Body"], func(v string) bool { return v != "false" }) {
		return true
	}
	digest, err := httpsig.NewDigestVerifier(req.Header)
	return req.Length == 0 && err == nil && digest.Verify() != nil
}

// clientOf returns the address that the proxy saw, which it puts last, or "".
func clientOf(h http.Header) string {
	list := strings.Join(h["X-Forwarded-For"], ",")
	addr, err := netip.ParseAddr(strings.TrimSpace(list[strings.LastIndexByte(list, ',')+1:]))
	if err != nil {
		return ""
	}
	return netip.AddrPortFrom(addr.WithZone(""), 0).String()
}

// checkNoDisguise refuses the fields that our own listener would remove and a
// proxy would not: Parley_Caller, say, which a CGI server reads as Parley-Caller.
func checkNoDisguise(h http.Header) error {
	for name := range h {
		switch {
		case name == field.Receiver, name == field.Identity, slices.Contains(callerFields, name):
		case proxy.HasPrefix(name, "parley-"), slices.ContainsFunc(reroutes, func(o string) bool { return proxy.HasPrefix(name, o) }):
			return fault.RequestInvalid.Errorf("the header %.64q would reach the agent, and could mislead it", name)
		}
	}
	return nil
}
