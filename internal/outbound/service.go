package outbound

import (
	"context"
	"crypto/sha256"
	"maps"
	"net/http"
	"slices"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/transport"
)

// schemeField lets a client on the socket say which scheme its URL had, since
// all that it sends there is plain HTTP.
const schemeField = "Parley-Scheme"

// A service is a server that is not a peer.
type service struct {
	client    *Client
	origin    origin.Origin
	transport http.RoundTripper
}

type servicePool struct {
	cfg *config.Config
	*http.Transport
}

func (c *Client) service(s *trust.Snapshot, host, scheme string) (*service, error) {
	o, err := serviceOrigin(s.Config, host, scheme)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.services == nil || c.services.cfg != s.Config {
		c.services = &servicePool{s.Config, transport.NewRoundTripper(transport.Trust{Roots: s.Config.Roots, Now: c.self.Now})}
	}
	return &service{c, o, c.services}, nil
}

// serviceOrigin is https, unless the operator listed the host otherwise, or the
// client asks for plain HTTP to a loopback address.
func serviceOrigin(cfg *config.Config, host, scheme string) (origin.Origin, error) {
	for _, listed := range cfg.Services {
		if o, err := origin.New(listed.URL.Scheme, host); err == nil && o == listed.URL && (scheme == "" || scheme == o.Scheme) {
			return o, nil
		}
	}
	if scheme == "" {
		scheme = "https"
	}
	o, err := origin.New(scheme, host)
	if err != nil {
		return o, fault.RequestInvalid.Errorf("%w", err)
	}
	if o.Scheme == "http" && !o.IsLoopback() {
		return o, fault.PlainHTTPRefused.Errorf("%s is not a loopback address", o)
	}
	return o, nil
}

func (s *service) send(ctx context.Context, call *call) (*http.Response, error) {
	req := call.request(ctx, s.origin)
	if err := s.client.sign(ctx, call.method, s.origin, call.target, req.Header, serviceComponents(s.origin, call.target)); err != nil {
		return nil, err
	}
	return s.transport.RoundTrip(req)
}

func (s *service) owns(o origin.Origin) bool { return o == s.origin }
func (*service) holds(*trust.Snapshot) error { return nil }

// Sign returns the fields to add to a request that the agent sends itself. It
// signs only what the socket would send: a request to a service.
func (c *Client) Sign(ctx context.Context, method, rawURL string, header http.Header, body []byte) (http.Header, error) {
	asked, target, err := origin.Split(rawURL)
	if err != nil {
		return nil, fault.RequestInvalid.Errorf("url: %w", err)
	}
	if !httpguts.ValidHeaderFieldName(method) || target != escapeTarget(target) {
		return nil, fault.RequestInvalid.Errorf("give an HTTP method, and the URL in ASCII as it will be sent")
	}
	if !IsService(asked.Authority) {
		return nil, fault.RequestInvalid.Errorf("%.64q is not an outside service", asked.Authority).WithRemedy("Call a peer through the socket, by its name.")
	}
	o, err := serviceOrigin(c.self.Trust.Load().Config, asked.Authority, asked.Scheme)
	if err != nil {
		return nil, err
	}
	header = proxy.RequestHeader(header, proxy.IsOurs)
	setDigest(header, int64(len(body)), sha256.Sum256(body))
	if err := c.sign(ctx, method, o, target, header, serviceComponents(o, target)); err != nil {
		return nil, err
	}
	added := []string{"Content-Digest", "Signature", "Signature-Input", "Signature-Key"}
	maps.DeleteFunc(header, func(name string, _ []string) bool { return !slices.Contains(added, name) })
	return header, nil
}
