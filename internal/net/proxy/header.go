package proxy

import (
	"iter"
	"maps"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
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
func Repeatable(req *http.Request) bool {
	return req.Method == http.MethodGet || req.Method == http.MethodHead
}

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

// Elements yields the items of a comma-separated field, such as Connection, from all of its lines.
func Elements(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for element := range strings.SplitSeq(line, ",") {
				if !yield(strings.TrimSpace(element)) {
					return
				}
			}
		}
	}
}

func removeHopByHop(h http.Header) {
	for name := range Elements(h["Connection"]) {
		h.Del(name)
	}
	for _, name := range hopByHop {
		delete(h, name)
	}
}

func isWebSocket(h http.Header) bool {
	return httpguts.HeaderValuesContainsToken(h["Connection"], "upgrade") && strings.EqualFold(h.Get("Upgrade"), "websocket")
}

// HasPrefix reports whether a field's name begins with prefix, which is in
// lower case, in any spelling that a server might merge with it: Python's
// servers read _ as -, and PHP's read . that way too.
func HasPrefix(name, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		c := name[i]
		switch {
		case 'A' <= c && c <= 'Z':
			c += 'a' - 'A'
		case (c < 'a' || c > 'z') && (c < '0' || c > '9'):
			c = '-'
		}
		if c != prefix[i] {
			return false
		}
	}
	return true
}

// IsReserved reports whether only parley may set the field, in either direction.
func IsReserved(name string) bool { return HasPrefix(name, "parley-") || HasPrefix(name, "x-aitp-") }

// IsOurs reports whether a request's field is reserved, or is a signature,
// which is made for one hop.
func IsOurs(name string) bool {
	return IsReserved(name) || name == "Signature" || name == "Signature-Input" || name == "Signature-Key" || name == "Signature-Agent"
}

// ForbidSharedCaching makes a reply private, unless a shared cache may not reuse
// it anyway. The caller's own cache keeps the other directives.
func ForbidSharedCaching(h http.Header) {
	// Caches that read one of these fields prefer it to Cache-Control.
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		return name == "X-Accel-Expires" || name == "Surrogate-Control" || name == "Edge-Control" || strings.HasSuffix(name, "-Cache-Control")
	})
	kept := []string{"private"}
	for directive := range Elements(h["Cache-Control"]) {
		switch lower := strings.ToLower(directive); {
		case lower == "private", lower == "no-store", lower == "no-cache":
			return
		case lower != "" && lower != "public" && !strings.HasPrefix(lower, "s-maxage"):
			kept = append(kept, directive)
		}
	}
	h.Set("Cache-Control", strings.Join(kept, ", "))
}
