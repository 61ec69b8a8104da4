// Package fetch downloads a small document from a URL that a caller supplied. Start with [Network.Get].
//
// It uses HTTPS, except for revocation data. It follows no redirect, and connects to a private address only
// if the operator listed the host, so that a token cannot aim the daemon at its own network.
package fetch

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/wire/origin"
)

const (
	// MaxSize bounds a document, in bytes.
	MaxSize = 256 << 10
	// Timeout bounds a whole fetch.
	Timeout = 5 * time.Second

	maxAddresses = 4
)

// A Network finds and reaches addresses. The zero value is the system's.
type Network struct {
	Lookup func(ctx context.Context, host string) ([]netip.Addr, error)
	Dial   func(ctx context.Context, address netip.AddrPort) (net.Conn, error)
}

// A Policy holds the operator's settings for a download.
type Policy struct {
	// Roots certify the host; nil means the system's.
	Roots *x509.CertPool
	// PrivateHosts may have private addresses.
	PrivateHosts []string
}

// A StatusError is an answer other than 200.
type StatusError int

func (e StatusError) Error() string { return fmt.Sprintf("the answer is %d", int(e)) }

// Get returns the body of a 200 answer.
func (n Network) Get(ctx context.Context, policy Policy, rawURL string) ([]byte, error) {
	o, target, err := origin.Split(rawURL)
	if err != nil || o.Scheme != "https" {
		return nil, fmt.Errorf("%.128q is not an https URL", rawURL)
	}
	return n.exchange(ctx, policy, o, target, nil)
}

// Revocation gets a CRL, or posts an OCSP request if there is one. It also
// speaks plain HTTP, as CAs do, so the caller must verify the answer's signature.
func (n Network) Revocation(ctx context.Context, policy Policy, rawURL string, ocspRequest []byte) ([]byte, error) {
	o, target, err := origin.Split(rawURL)
	if err != nil {
		return nil, fmt.Errorf("%.128q is not an http or https URL", rawURL)
	}
	return n.exchange(ctx, policy, o, target, ocspRequest)
}

func (n Network) exchange(ctx context.Context, policy Policy, o origin.Origin, target string, ocspRequest []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, o.String()+target, bytes.NewReader(ocspRequest))
	if err != nil {
		return nil, err
	}
	if ocspRequest != nil {
		req.Method = http.MethodPost
		req.Header.Set("Content-Type", "application/ocsp-request")
	}
	req.Header.Set("User-Agent", "parley")
	resp, err := (&http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return n.connect(ctx, o, slices.Contains(policy.PrivateHosts, o.Hostname()))
		},
		TLSClientConfig:        &tls.Config{RootCAs: policy.Roots, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    Timeout,
		DisableKeepAlives:      true,
		MaxResponseHeaderBytes: 64 << 10,
	}).RoundTrip(req)
	if err != nil {
		return nil, err
	}
	return Body(resp)
}

// Body reads and closes a 200 answer of at most MaxSize.
func Body(resp *http.Response) ([]byte, error) {
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, StatusError(resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, MaxSize+1))
	if len(body) > MaxSize {
		return nil, fmt.Errorf("the answer is larger than %d KiB", MaxSize>>10)
	}
	return body, err
}

// connect dials the very addresses that it checked, so DNS cannot change its answer in between.
func (n Network) connect(ctx context.Context, o origin.Origin, mayBePrivate bool) (net.Conn, error) {
	if n.Lookup == nil {
		n.Lookup = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	if n.Dial == nil {
		n.Dial = func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
			return (&net.Dialer{Timeout: Timeout / 2}).DialContext(ctx, "tcp", address.String())
		}
	}
	addresses, err := n.Lookup(ctx, o.Hostname())
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(addresses, isPrivate); i >= 0 && !mayBePrivate {
		return nil, fmt.Errorf("%s has the private address %s, and is not under private_hosts", o.Hostname(), addresses[i].Unmap())
	}
	_, portText, _ := net.SplitHostPort(o.Address())
	port, err := net.LookupPort("tcp", portText)
	if err != nil {
		return nil, err
	}
	err = errors.New(o.Hostname() + " has no address")
	for _, address := range addresses[:min(len(addresses), maxAddresses)] {
		var conn net.Conn
		conn, err = n.Dial(ctx, netip.AddrPortFrom(address.Unmap(), uint16(port)))
		if err == nil {
			return conn, nil
		}
	}
	return nil, err
}

// special are ranges that netip calls global, but that are not on the internet
// or that embed an IPv4 address.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("2001::/32"), netip.MustParsePrefix("2002::/16"),
}

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
)

func isPrivate(address netip.Addr) bool {
	address = address.Unmap()
	if nat64.Contains(address) {
		address = netip.AddrFrom4([4]byte(address.AsSlice()[12:]))
	}
	return !address.IsGlobalUnicast() || address.IsPrivate() || address.Is6() && !globalIPv6.Contains(address) ||
		slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(address) })
}
