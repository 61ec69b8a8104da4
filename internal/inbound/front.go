package inbound

import (
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/wire/field"
)

// A front lists the headers in which one kind of proxy describes the original request.
// Other proxies' headers are ignored, since the client could have set them.
type front struct{ method, target, host, length string }

var fronts = map[string]front{
	config.ProxyNginx:   {"X-Original-Method", "X-Original-Uri", "X-Original-Host", "X-Original-Length"},
	config.ProxyCaddy:   {"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host", "X-Forwarded-Length"},
	config.ProxyTraefik: {"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host", ""},
	config.ProxyEnvoy:   {}, // repeats the call's own request line and Host
}

// readFront turns the proxy's request into the call that it asks about.
func readFront(settings *config.ForwardAuth, req *prove.Request) error {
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
		req.Withheld = req.Length != 0
		if req.Length >= 0 {
			req.Header.Set("Content-Length", strconv.FormatInt(req.Length, 10)) // which a signature may cover
		}
	}
	return checkNoIdentityFields(req.Header)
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

// isCutShort reports whether the proxy evidently truncated or dropped the request's body.
func isCutShort(req *prove.Request) bool {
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

// hopFields are the Parley-* fields that a caller sends. They are meant for us,
// so the proxy removes them.
var hopFields = []string{field.Receiver, field.Identity}

// forwardedConnection carries the caller's Connection field, for a proxy that
// does not send us that field itself.
const forwardedConnection = "X-Forwarded-Connection"

// checkNoIdentityFields refuses a request with a field that could pass for our
// word on its caller, in any spelling. Our own listener would remove it, but a
// proxy may not: some versions of Caddy keep the caller's value wherever ours is
// empty. It also refuses a request that names such a field in Connection, which
// would make the proxy remove our value.
func checkNoIdentityFields(h http.Header) error {
	for name := range h {
		if field.HasPrefix(name, "parley-") && !slices.Contains(hopFields, name) {
			return fault.RequestInvalid.Errorf("the header %.64q could reach the agent, and only parley may set it", name)
		}
	}
	for name := range field.Elements(slices.Concat(h["Connection"], h[forwardedConnection])) {
		if field.HasPrefix(name, "parley-") {
			return fault.RequestInvalid.Errorf("the header Connection names %.64q, which would hide it from the agent", name)
		}
	}
	return nil
}
