package proxy

import (
	"maps"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/wire/field"
)

var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authorization",
	"Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// Target returns a request's path and query, exactly as they were sent.
func Target(r *http.Request) string {
	_, rest, absolute := strings.Cut(r.RequestURI, "://")
	if !absolute || strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	return "/" + strings.TrimPrefix(rest[strings.IndexAny(rest+"/", "/?"):], "/")
}

// Repeatable reports whether a request that may have been delivered can be sent again.
func Repeatable(method string) bool { return method == http.MethodGet || method == http.MethodHead }

// RequestHeader returns the fields of a request that may go to the next hop,
// less those that drop matches. Add identity afterwards: a sender can have any
// field removed by naming it in Connection.
func RequestHeader(in http.Header, drop func(name string) bool) http.Header {
	out := make(http.Header, len(in)+8)
	for name, values := range in {
		if !drop(name) {
			out[name] = values
		}
	}
	removeHopByHop(out)
	delete(out, "Expect") // this hop answers it, by reading the body
	// No other protocol may take over the connection: after h2c, further
	// requests would reach the agent unchecked.
	if isWebSocket(in) {
		out["Connection"], out["Upgrade"] = []string{"Upgrade"}, []string{"websocket"}
	}
	if _, ok := out["User-Agent"]; !ok {
		out["User-Agent"] = nil // or net/http would send its own
	}
	return out
}

func removeHopByHop(h http.Header) {
	for name := range field.Elements(h["Connection"]) {
		h.Del(name)
	}
	for _, name := range hopByHop {
		delete(h, name)
	}
}

func isWebSocket(h http.Header) bool {
	return httpguts.HeaderValuesContainsToken(h["Connection"], "upgrade") && strings.EqualFold(h.Get("Upgrade"), "websocket")
}

// ForbidSharedCaching makes a reply private, unless a shared cache may not reuse
// it anyway. The caller's own cache keeps the other directives.
func ForbidSharedCaching(h http.Header) {
	// Caches that read one of these fields prefer it to Cache-Control.
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		return name == "X-Accel-Expires" || name == "Surrogate-Control" || name == "Edge-Control" || strings.HasSuffix(name, "-Cache-Control")
	})
	kept := []string{"private"}
	for directive := range field.Elements(h["Cache-Control"]) {
		switch lower := strings.ToLower(directive); {
		case lower == "private", lower == "no-store", lower == "no-cache":
			return
		case lower != "" && lower != "public" && !strings.HasPrefix(lower, "s-maxage"):
			kept = append(kept, directive)
		}
	}
	h.Set("Cache-Control", strings.Join(kept, ", "))
}
