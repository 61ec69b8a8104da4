// Package forward gives one peer a loopback URL, for clients that cannot use a
// Unix socket.
//
// Other users and web pages can reach a loopback port. So the URL's path begins with
// a secret, and a request that seems to come from a browser is refused. Start with [Listen].
package forward

import (
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"math"
	"net"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// A Handler passes requests under its prefix to one peer.
type Handler struct {
	socket  *localapi.Client
	peer    origin.Origin
	address string
	port    string
	prefix  string
}

// Listen opens a loopback address for a peer.
func Listen(address, peer string, socket *localapi.Client) (net.Listener, *Handler, error) {
	host, port, err := net.SplitHostPort(address)
	if host == "" {
		host = "127.0.0.1"
	}
	if err != nil || !(origin.Origin{Authority: net.JoinHostPort(host, "1")}).IsLoopback() {
		return nil, nil, fault.Usage.Errorf("%.64q is not a loopback address", address).
			WithRemedy("Whoever reaches the port could call as this agent. Use `--listen 127.0.0.1:PORT`.")
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, nil, fault.ListenFailed.Errorf("%w", err)
	}
	address = listener.Addr().String()
	_, port, _ = net.SplitHostPort(address)
	return listener, &Handler{
		socket: socket, peer: origin.Origin{Scheme: "http", Authority: peer},
		address: address, port: port, prefix: "/" + strings.ToLower(rand.Text()),
	}, nil
}

// URL is the peer's address for local clients. It is a secret.
func (h *Handler) URL() string { return "http://" + h.address + h.prefix }

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	target, err := h.admit(r)
	if err != nil {
		problem.Local(err).Write(w)
		return
	}
	out := (&http.Request{
		Method: r.Method, URL: h.peer.URL(target), Body: r.Body, ContentLength: r.ContentLength,
		// A Referer would tell the peer our secret.
		Header: proxy.RequestHeader(r.Header, func(name string) bool { return name == "Referer" }),
	}).WithContext(r.Context())
	out.Header.Set(field.Forwarder, h.URL())
	resp, err := h.socket.RoundTrip(out) //nolint:bodyclose // Relay closes it
	if refusal, ok := errors.AsType[*localapi.Error](err); ok {
		problem.Local(fault.Code(refusal.Code).Errorf("%s", refusal.Detail)).Write(w)
		return
	} else if err != nil {
		problem.Local(fault.ConnectionLost.Errorf("%w", err)).Write(w)
		return
	}
	if location := resp.Header.Get("Location"); location != "" {
		resp.Header.Set("Location", h.prefixed(location))
	}
	// The daemon has bounded each event.
	err = proxy.RewriteEndpoint(r, resp, math.MaxInt32, func(endpoint string) (string, error) { return h.prefixed(endpoint), nil })
	if err != nil {
		resp.Body.Close()
		problem.Local(err).Write(w)
		return
	}
	proxy.Relay(r.Context(), w, r, resp)
}

// prefixed adds the secret prefix to a relative URL. The daemon has already made every URL that
// leads back to the peer relative.
func (h *Handler) prefixed(url string) string {
	if strings.HasPrefix(url, "/") {
		return h.prefix + url
	}
	return url
}

// admit returns the peer's part of the request's target.
func (h *Handler) admit(r *http.Request) (string, error) {
	const remedy = "Use the URL that `parley forward` printed, from a program that is not a web page."
	if r.Host != h.address && r.Host != "localhost:"+h.port || fromWebPage(r.Header) {
		return "", fault.Forbidden.Errorf("the request has a foreign Host, or an Origin or other mark of a web page").WithRemedy(remedy)
	}
	target := proxy.Target(r)
	end := min(len(target), len(h.prefix))
	rest := target[end:]
	if subtle.ConstantTimeCompare([]byte(target[:end]), []byte(h.prefix)) != 1 || rest != "" && rest[0] != '/' && rest[0] != '?' {
		return "", fault.Forbidden.Errorf("the path lacks the secret prefix").WithRemedy(remedy)
	}
	// On the socket, a doubled slash would be sent as the name of another host.
	if strings.HasPrefix(rest, "//") {
		return "", fault.PathAmbiguous.Errorf("a path begins with one slash")
	}
	return "/" + strings.TrimPrefix(rest, "/"), nil
}

// fromWebPage reports whether a browser sent the request for a page. That includes an image or a
// link, which has no Origin. The secret alone is not enough, because a page can learn it from the
// Referer of a redirect.
func fromWebPage(h http.Header) bool {
	site := h.Get("Sec-Fetch-Site")
	return h["Origin"] != nil || site != "" && site != "none"
}
