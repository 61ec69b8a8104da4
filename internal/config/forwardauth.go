package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/config/yamlfile"
)

// The front proxies that can ask for a decision.
const (
	ProxyNginx   = "nginx"
	ProxyCaddy   = "caddy"
	ProxyTraefik = "traefik"
	ProxyEnvoy   = "envoy"
)

const defaultForwardAuthListen = "127.0.0.1:8444"

// ForwardAuth is the listener at which a front proxy asks for decisions.
type ForwardAuth struct {
	Proxy string `yaml:"proxy"`
	// Listen is an IP address with a port, or a unix:// URL.
	Listen string `yaml:"listen"`
	// Group may connect to a Unix socket.
	Group *Group `yaml:"group"`
	// From are the networks that may ask, in place of loopback.
	From []Network `yaml:"from"`
	// SendsBody declares that the proxy sends each body along.
	SendsBody bool `yaml:"sends_body"`

	// Socket is the path in Listen, if it has one.
	Socket string `yaml:"-"`
}

// A Network is written as 10.0.0.0/24.
type Network struct{ netip.Prefix }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Network) UnmarshalText(text []byte) (err error) {
	if n.Prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf("%.64q is not a network such as 10.0.0.5/32", text)
	}
	return nil
}

// Check implements [yamlfile.Checker]. It also fills in the defaults.
func (f *ForwardAuth) Check() error {
	if f.Proxy == "" {
		return errors.New("forward_auth needs `proxy`: nginx, caddy, traefik or envoy")
	}
	if err := oneOf(f.Proxy, ProxyNginx, ProxyCaddy, ProxyTraefik, ProxyEnvoy); err != nil {
		return yamlfile.At("proxy", err)
	}
	if f.SendsBody && (f.Proxy == ProxyNginx || f.Proxy == ProxyCaddy) {
		return yamlfile.At("sends_body", errors.New(f.Proxy+" cannot send a body along"))
	}
	f.Listen = cmp.Or(f.Listen, defaultForwardAuthListen)
	if path, ok := strings.CutPrefix(f.Listen, "unix://"); ok && path != "" {
		f.Socket = path
		if f.From != nil {
			return yamlfile.At("from", errors.New("a Unix socket is guarded by `group`"))
		}
		return nil
	}
	switch address, err := netip.ParseAddrPort(f.Listen); {
	case err != nil:
		return yamlfile.At("listen", errors.New("write an IP address and a port, as "+defaultForwardAuthListen+", or unix:///path"))
	case f.Group != nil:
		return yamlfile.At("group", errors.New("only a Unix socket has a group"))
	case !address.Addr().IsLoopback() && len(f.From) == 0:
		return yamlfile.At("listen", errors.New("beyond loopback, list the proxy's addresses under `from`, as [10.0.0.5/32]"))
	}
	return nil
}

// Admits reports whether a connection from this remote address is the proxy's.
func (f *ForwardAuth) Admits(remote string) bool {
	if f.Socket != "" {
		return true
	}
	address, _ := netip.ParseAddrPort(remote) // the zero address is in no network
	ip := address.Addr().Unmap()
	if len(f.From) == 0 {
		return ip.IsLoopback()
	}
	return slices.ContainsFunc(f.From, func(network Network) bool { return network.Contains(ip) })
}
