package outbound

import (
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/outbound/service"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// confine keeps a reply from steering the agent to the socket's API or to
// another peer. A client follows a redirect on the same socket, with the
// agent's rights.
func confine(resp *http.Response, owns func(origin.Origin) bool) error {
	locations := resp.Header["Location"]
	if locations == nil {
		return nil
	}
	if safe, ok := safeLocation(locations[0], owns); ok && len(locations) == 1 {
		resp.Header["Location"] = []string{safe}
		return nil
	}
	if resp.StatusCode/100 == 3 {
		return fault.RedirectRefused.Errorf("the reply redirects to %.128q", locations[0])
	}
	// No client follows this one by itself, and the reply may be all that tells
	// of work that was done.
	delete(resp.Header, "Location")
	return nil
}

// confineEndpoint is [confine] for the event that tells an MCP client where to
// post, which has no business leading anywhere else.
func confineEndpoint(r *http.Request, resp *http.Response, limit int64, owns func(origin.Origin) bool) error {
	return proxy.RewriteEndpoint(r, resp, limit, func(endpoint string) (string, error) {
		safe, ok := safeLocation(endpoint, owns)
		if _, _, err := origin.Split(safe); !ok || err == nil {
			return "", fault.RedirectRefused.Errorf("the stream names the endpoint %.128q", endpoint)
		}
		return safe, nil
	})
}

// safeLocation returns a location that every URL parser reads alike: relative,
// if it leads back to the same destination, or else with a host that the socket
// takes for an outside service.
func safeLocation(location string, owns func(origin.Origin) bool) (string, bool) {
	// Browsers' parsers drop tabs and read a backslash as a slash.
	location = strings.ReplaceAll(sign.EscapeTarget(strings.TrimSpace(location)), `\`, "%5C")
	if strings.HasPrefix(location, "//") {
		location = "https:" + location
	}
	if first := location[:strings.IndexAny(location+"/", "/?#")]; !strings.Contains(first, ":") {
		return location, true
	}
	o, target, err := origin.Split(location)
	if err != nil {
		return "", false
	}
	if _, fragment, ok := strings.Cut(location, "#"); ok {
		target += "#" + fragment
	}
	if owns(o) {
		return target, !strings.HasPrefix(target, "//")
	}
	// A client drops a default port, and some drop a final dot, so neither counts.
	return o.String() + target, service.IsHost(strings.TrimRight(o.Hostname(), "."))
}
