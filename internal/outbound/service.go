package outbound

import (
	"cmp"
	"context"
	"crypto/sha256"
	"maps"
	"net/http"
	"slices"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// schemeField lets a client on the socket say which scheme its URL had, since
// all that it sends there is plain HTTP.
const schemeField = "Parley-Scheme"

// A service is a server that is not a peer.
type service struct {
	client *Client
	cfg    *config.Config
	entry  config.Service
}

func (c *Client) service(s *trust.Snapshot, host, scheme string) (*service, error) {
	entry, err := findService(s.Config, host, scheme)
	if err != nil {
		return nil, err
	}
	return &service{c, s.Config, entry}, nil
}

// findService returns the entry for a host. It is reached by https, unless the
// operator listed it otherwise, or the client asks for plain HTTP to a loopback address.
func findService(cfg *config.Config, host, scheme string) (config.Service, error) {
	for _, listed := range cfg.Services {
		if o, err := origin.New(listed.URL.Scheme, host); err == nil && o == listed.URL && (scheme == "" || scheme == o.Scheme) {
			return listed, nil
		}
	}
	o, err := origin.New(cmp.Or(scheme, "https"), host)
	if err != nil {
		return config.Service{}, fault.RequestInvalid.Errorf("%w", err)
	}
	if o.Scheme == "http" && !o.IsLoopback() {
		return config.Service{}, fault.PlainHTTPRefused.Errorf("%s is not a loopback address", o)
	}
	return config.Service{URL: o}, nil
}

func (s *service) send(ctx context.Context, call *call) (*http.Response, error) {
	return s.client.pool(s.cfg).send(ctx, call, s.entry.URL, func(header http.Header) error { return s.sign(ctx, call, header) })
}

func (s *service) sign(ctx context.Context, call *call, header http.Header) error {
	if !s.entry.AIP.IsZero() {
		if err := s.client.authenticate(ctx, s.entry.AIP); err != nil {
			return err
		}
	}
	authorizeAIP(call.token, header)
	p, err := s.profile(ctx, call.token, header)
	if err != nil {
		return err
	}
	if !s.entry.Attest {
		return s.signInDialect(p, call, header)
	}
	// The agent sets the pace of these, so they wait where they cannot starve a handshake.
	_, err = s.client.self.Current().SignChallenge(s.entry.URL.String(), func(keys.Signer) (string, error) {
		return "", s.signInDialect(p, call, header)
	})
	return err
}

func (s *service) owns(o origin.Origin) bool { return o == s.entry.URL }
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
	to, err := c.service(c.self.Trust.Load(), asked.Authority, asked.Scheme)
	if err != nil {
		return nil, err
	}
	token, err := tokenOf(header)
	if err != nil {
		return nil, err
	}
	given := proxy.RequestHeader(header, field.IsOurs)
	aip.Strip(given)
	delete(given, "Content-Digest")
	signed := given.Clone()
	setDigest(signed, int64(len(body)), sha256.Sum256(body))
	if err := to.sign(ctx, &call{method: method, target: target, token: token}, signed); err != nil {
		return nil, err
	}
	maps.DeleteFunc(signed, func(name string, values []string) bool { return slices.Equal(values, given[name]) })
	return signed, nil
}
