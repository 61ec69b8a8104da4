package outbound

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/origin"
)

func ownedByBob(o origin.Origin) bool { return o.String() == "https://bob.example:8443" }

// safeLocations gives what each location becomes, or "" for one that is refused.
var safeLocations = map[string]string{
	"/mcp/": "/mcp/", "next?a=b:c": "next?a=b:c", `/\parley/v1`: "/%5Cparley/v1", "/\t/parley": "/%09/parley",
	"https://Bob.example:8443/a?b#c": "/a?b#c", "//bob.example:8443": "/",
	"HTTPS://API.example:443/x": "https://api.example/x", "//api.example/x": "https://api.example/x",

	"http://parley/v1/peers": "", "//parley/v1": "", " //LOCALHOST/v1": "", "///parley/v1": "", "http://carol/": "",
	"http://parley:80/": "", "https://parley:443/": "", "http://parley./": "", "http://%70arley/": "",
	"http:parley": "", "http:/parley": "", `http:\\parley`: "", "ht\ttp://parley": "", "file:///etc": "",
	"http://a.example@parley/": "", `http://parley\.example/`: "", "http://parley#.example": "", "http://[parley]/": "",
	"https://bob.example:8443//parley/v1": "",
}

func TestSafeLocation(t *testing.T) {
	for location, want := range safeLocations {
		got, ok := safeLocation(location, ownedByBob)
		if assert.Equal(t, want != "", ok, location) && ok {
			assert.Equal(t, want, got)
		}
	}
}

func TestConfineRefusesARedirectAndStripsTheRest(t *testing.T) {
	for _, c := range []struct {
		status     int
		sent, want []string
		code       fault.Code
	}{
		{status: 304},
		{status: 307, sent: []string{"https://bob.example:8443/a"}, want: []string{"/a"}},
		{status: 307, sent: []string{"http://parley/v1/peers/x"}, code: fault.RedirectRefused},
		{status: 302, sent: []string{"/a", "http://parley/"}, code: fault.RedirectRefused},
		{status: 201, sent: []string{"http://parley/"}},
	} {
		resp := &http.Response{StatusCode: c.status, Header: http.Header{"Location": c.sent}}
		err := confine(resp, ownedByBob)
		if assert.Equal(t, c.code, fault.CodeOf(err), c.sent) && err == nil {
			assert.Equal(t, c.want, resp.Header["Location"])
		}
	}
}

// browserAuthority is where a WHATWG parser, on an http page, finds a host.
var browserAuthority = regexp.MustCompile(`^(?:(?i:https):[/\\]*|(?:[a-zA-Z][a-zA-Z0-9+.-]*:)?[/\\]{2,})(?:[^/\\?#]*@)?(\[[^\]]*\]|[^/\\?#:]*)`)

// A location that is let through stays on the peer or names an outside
// service, for Go's parser and for a browser's.
func FuzzSafeLocation(f *testing.F) {
	for location := range safeLocations {
		f.Add(location)
	}
	f.Fuzz(func(t *testing.T, location string) {
		safe, ok := safeLocation(location, ownedByBob)
		if !ok {
			return
		}
		var hosts []string
		if u, err := url.Parse(safe); err == nil && (u.IsAbs() || u.Host != "") {
			hosts = append(hosts, u.Hostname())
		}
		bare := strings.NewReplacer("\t", "", "\n", "", "\r", "").Replace(strings.TrimFunc(safe, func(r rune) bool { return r <= ' ' }))
		if m := browserAuthority.FindStringSubmatch(bare); m != nil {
			hosts = append(hosts, m[1])
		}
		for _, host := range hosts {
			require.True(t, strings.ContainsAny(strings.TrimRight(host, "."), ".:"), "%q became %q, on the host %q", location, safe, host)
		}
	})
}
