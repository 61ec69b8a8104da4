package route_test

import (
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/config/route"
)

var routes = []config.Route{
	{Path: "/"},
	{Path: "/admin"},
	{Path: "/admin/open"},
	{Path: "/data/secret"},
	{Path: "/queues", EncodedSlashes: true},
	{Path: "/queues/a/acl"},
	{Path: "/café"},
}

// paths gives the route of each target, or "" for one that is ambiguous.
var paths = map[string]string{
	"/": "/", "/administer": "/", "/admin": "/admin", "/admin/": "/admin", "/admin?a=/../b": "/admin",
	"/admin/open/x": "/admin/open", "/admin/a;v=1": "/admin", "/admin/100%25": "/admin", "/admin/why%3F": "/admin",
	"/admin/..x": "/admin", "/queues/%2F/acl": "/queues", "/caf%C3%A9": "/café",

	"": "", "*": "", "admin": "", "/%zz": "", "/a#b": "", "/a%00": "", `/a\b`: "", "/a%5Cb": "",
	"/public/../admin": "", "/public/%2e%2e/admin": "", "/public/..;/admin": "", "/public/%252e%252e/admin": "",
	"/./admin": "", "/data//secret": "", "/data%2Fsecret": "", "/x%2Fy": "", "/queues/a%2Facl": "", "/queues/..%2Fadmin": "",
	"/ADMIN": "", "/%61dmin": "", "/admin;x": "", "/admin%20": "", "/data/%C5%BFecret": "", "/admin/OPEN": "",
	"/admin%3Fx": "", "/admin%2500": "",
	// A stray percent sign does not stop a second decoding.
	"/public/%252e%252e/admin/%25": "", "/%2561dmin/%25zz": "",
	// A parameter that is dropped before decoding takes its slash along.
	"/data;%252Fx/secret": "", "/queues/a;%2Fx/acl": "",
}

func TestMatchPath(t *testing.T) {
	table := route.NewTable(routes)
	for target, want := range paths {
		got, err := table.Match("GET", target)
		if want == "" {
			assert.Equal(t, fault.PathAmbiguous, fault.CodeOf(err), target)
		} else if assert.NoError(t, err, target) {
			assert.Equal(t, want, got.Path, target)
		}
	}
}

var wildcardRoutes = []config.Route{
	{Path: "/", EncodedSlashes: true},
	{Path: "/{tenant}/admin"},
	{Path: "/{tenant}/admin/open"},
	{Path: "/data"},
	{Path: "/data/admin"},
	{Path: "/queues/{name}/acl", EncodedSlashes: true},
}

func TestMatchWildcard(t *testing.T) {
	table := route.NewTable(wildcardRoutes)
	for target, want := range map[string]string{
		"/acme/admin": "/{tenant}/admin", "/ACME/admin/x?y": "/{tenant}/admin", "/a%20b/admin/": "/{tenant}/admin", "/a;v=1/admin": "/{tenant}/admin",
		"/admin/admin": "/{tenant}/admin", "/{tenant}/admin": "/{tenant}/admin", "/data/admin": "/data/admin", "/data/admin/open": "/{tenant}/admin/open",
		"/admin": "/", "/acme": "/", "/acme/": "/", "/a/b/admin": "/", "/acme/administer": "/", "/data/x": "/data",
		"/queues/a/acl/b%2Fc": "/queues/{name}/acl", "/acme/x/b%2Fc": "/",

		"/acme/ADMIN": "", "/acme/%61dmin": "", "/acme/admin;x": "", "/DATA/admin": "", "/acme%2Fadmin": "",
		// To some servers, the first segment of each of these is a tenant's name.
		"/a%2Fb/admin": "", "/a%252Fb/admin": "", "/;x/admin": "", "/%20/admin": "", "/%2F/admin": "", "/queues/%2F/acl": "",
	} {
		got, err := table.Match("GET", target)
		if want == "" {
			assert.Equal(t, fault.PathAmbiguous, fault.CodeOf(err), target)
		} else if assert.NoError(t, err, target) {
			assert.Equal(t, want, got.Path, target)
		}
	}
}

func TestMatchMethod(t *testing.T) {
	table := route.NewTable([]config.Route{
		{Path: "/a", Capability: "any"},
		{Path: "/a", Methods: []string{"GET"}, Capability: "read"},
		{Path: "/a/b", Methods: []string{"PUT"}, Capability: "write"},
	})
	for request, want := range map[string]string{
		"GET /a": "read", "HEAD /a": "read", "POST /a": "any", "PUT /a/b": "write", "get /a": "", "GET /a/b": "", "GET /b": "",
	} {
		method, target, _ := strings.Cut(request, " ")
		got, err := table.Match(method, target)
		if want == "" {
			assert.Equal(t, fault.RouteUnknown, fault.CodeOf(err), request)
		} else if assert.NoError(t, err, request) {
			assert.Equal(t, want, got.Capability, request)
		}
	}
}

func TestWithoutRoutesEveryPathNeedsCall(t *testing.T) {
	got, err := route.NewTable(nil).Match("DELETE", "/any/path")
	require.NoError(t, err)
	assert.Equal(t, config.Route{Path: "/", Access: config.AccessGranted, Capability: "call"}, *got)
}

func replacing(pattern, with string) func(string) string {
	form := regexp.MustCompile(pattern)
	return func(s string) string { return form.ReplaceAllString(s, with) }
}

var escape = regexp.MustCompile(`%[[:xdigit:]]{2}`)

func decode(s string) string {
	return escape.ReplaceAllStringFunc(s, func(e string) string {
		c, _ := url.PathUnescape(e)
		return c
	})
}

// habits are what servers do to a path before they route, in this order. A
// reading is any choice among them.
var habits = []func(string) string{
	replacing(`;[^/]*`, ""), // servlet containers, before decoding
	decode,
	replacing(`[?#].*`, ""), // a proxy passes the decoded path on
	decode,
	replacing(`\\`, "/"),
	replacing(`;[^/]*`, ""),
	replacing(` +(/|$)`, "$1"),
	path.Clean,
	func(s string) string { return strings.ToLower(strings.ToUpper(s)) },
}

func checkReadings(t require.TestingT, target string) {
	// A server that routes before it decodes cannot have a route outside ASCII.
	checkReadingsAgainst(t, routes[:len(routes)-1], target)
	checkReadingsAgainst(t, wildcardRoutes, target)
}

// serverRoute is the route that a server which takes a path as it is would choose.
func serverRoute(routes []config.Route, path string) (best string) {
	sent, most := strings.Split(path, "/")[1:], -1
	for _, r := range routes {
		want := r.Segments()
		covers := len(want) <= len(sent) && slices.EqualFunc(want, sent[:len(want)], func(w, s string) bool { return w == s || w == config.Wildcard && s != "" })
		if score := 100*len(want) - strings.Count(r.Path, "{"); covers && score > most {
			best, most = r.Path, score
		}
	}
	return best
}

func checkReadingsAgainst(t require.TestingT, routes []config.Route, target string) {
	got, err := route.NewTable(routes).Match("GET", target)
	if err != nil {
		return
	}
	raw, _, _ := strings.Cut(target, "?")
	readings := []string{raw}
	for _, habit := range habits {
		for _, reading := range readings {
			if next := habit(reading); !slices.Contains(readings, next) {
				readings = append(readings, next)
			}
		}
	}
	for _, reading := range readings {
		require.Equal(t, got.Path, serverRoute(routes, reading), "%q read as %q", target, reading)
	}
}

func TestAnAcceptedPathMeansOneRoute(t *testing.T) {
	word := rapid.SampledFrom([]string{"", "admin", "open", "data", "secret", "queues", "a", "acl", "..", ".", "ADMIN", "%2561", "%252e%252e"})
	noise := rapid.SampledFrom(strings.Fields(`/ / / / / ; %3B %253B %2F %252F %255C %25 %20 %2520 %3F %23 x`))
	rapid.Check(t, func(t *rapid.T) {
		target := "/"
		for range 6 {
			target += word.Draw(t, "word") + noise.Draw(t, "noise")
			checkReadings(t, target)
		}
	})
}

func TestADecodedQuestionMarkCannotHideTheRestOfAWildcardsPath(t *testing.T) {
	for _, target := range []string{"/secret%3F/admin", "/secret%2523/admin"} {
		_, err := route.NewTable(wildcardRoutes).Match("GET", target)
		require.ErrorIs(t, err, fault.PathAmbiguous, target)
	}
}

func FuzzMatch(f *testing.F) {
	for target := range paths {
		f.Add(target)
	}
	f.Fuzz(func(t *testing.T, target string) { checkReadings(t, target) })
}
