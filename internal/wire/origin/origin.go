// Package origin normalises the scheme, host and port of a URL, so that they can be compared. Start with [Parse].
package origin

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/internal/base/safetext"
)

// An Origin is compared with ==.
type Origin struct {
	Scheme string // http or https
	// Authority is the lower-case host, with the port unless it is the scheme's
	// default: the value of RFC 9421's @authority.
	Authority string
}

var (
	hostname     = safetext.NewPattern(253, `^\w[\w.-]*$`)
	defaultPorts = map[string]string{"http": "80", "https": "443"}
)

// New normalises a scheme and a host with an optional port.
func New(scheme, authority string) (Origin, error) {
	if defaultPorts[scheme] == "" {
		return Origin{}, errors.New("a URL begins with https:// or http://")
	}
	u := url.URL{Host: authority}
	host, port, bracketed := u.Hostname(), u.Port(), strings.HasPrefix(authority, "[")
	if addr, err := netip.ParseAddr(host); err == nil && addr.Is6() && addr.Zone() == "" && bracketed {
		host = "[" + addr.String() + "]"
	} else if bracketed || !hostname.MatchString(host) {
		return Origin{}, fmt.Errorf("%.64q is not a host name in ASCII or an IP address, with an optional port", authority)
	}
	host = strings.ToLower(host) // only now, or the Kelvin sign would pass for a k
	if port == "" {
		return Origin{scheme, host}, nil
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return Origin{}, fmt.Errorf("%.16q is not a port", port)
	}
	port = strconv.FormatUint(number, 10)
	if port != defaultPorts[scheme] {
		host += ":" + port
	}
	return Origin{scheme, host}, nil
}

// Split separates a URL into its origin and its path and query, as written.
func Split(rawURL string) (o Origin, target string, err error) {
	scheme, rest, ok := strings.Cut(rawURL, "://")
	if !ok {
		return Origin{}, "", errors.New("a URL begins with https:// or http://")
	}
	rest, _, _ = strings.Cut(rest, "#")
	end := strings.IndexAny(rest+"/", "/?")
	if strings.Contains(rest[:end], "@") {
		return Origin{}, "", errors.New("a URL cannot hold a user name or password")
	}
	o, err = New(strings.ToLower(scheme), rest[:end])
	return o, "/" + strings.TrimPrefix(rest[end:], "/"), err
}

// Parse reads a URL that has no path or query.
func Parse(rawURL string) (Origin, error) {
	o, target, err := Split(rawURL)
	if err != nil {
		return Origin{}, err
	}
	if target != "/" {
		return Origin{}, fmt.Errorf("give the origin alone, without a path: %s", o)
	}
	return o, nil
}

func (o Origin) String() string { return o.Scheme + "://" + o.Authority }

// IsZero reports whether o is unset.
func (o Origin) IsZero() bool { return o == Origin{} }

// Hostname returns the host without port or brackets.
func (o Origin) Hostname() string { return (&url.URL{Host: o.Authority}).Hostname() }

// Address returns the host and port to dial.
func (o Origin) Address() string {
	port := cmp.Or((&url.URL{Host: o.Authority}).Port(), defaultPorts[o.Scheme])
	return net.JoinHostPort(o.Hostname(), port)
}

// IsLoopback reports whether o names this machine without the help of DNS.
func (o Origin) IsLoopback() bool {
	addr, err := netip.ParseAddr(o.Hostname())
	return o.Hostname() == "localhost" || err == nil && addr.IsLoopback()
}

// URL returns the URL of a request that goes on the wire with exactly this
// path and query. net/url would otherwise escape them anew, after signing.
func (o Origin) URL(target string) *url.URL {
	path, query, hasQuery := strings.Cut(target, "?")
	return &url.URL{Scheme: o.Scheme, Host: o.Authority, Opaque: path, RawQuery: query, ForceQuery: hasQuery}
}

// MarshalText implements [encoding.TextMarshaler].
func (o Origin) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText is [Parse].
func (o *Origin) UnmarshalText(text []byte) (err error) {
	*o, err = Parse(strings.TrimSpace(string(text)))
	return err
}

// Source is [SourceOf] for an ip:port. It returns any other text unchanged.
func Source(remote string) string {
	addrPort, err := netip.ParseAddrPort(remote)
	if err != nil {
		return remote
	}
	return SourceOf(addrPort.Addr())
}

// SourceOf returns the key under which limits count an address. For IPv6 that is the /64, which one customer has.
func SourceOf(addr netip.Addr) string {
	addr = addr.Unmap()
	if addr.Is6() {
		return netip.PrefixFrom(addr.WithZone(""), 64).Masked().String()
	}
	return addr.String()
}

// Unescape decodes as Python and PHP do: a stray % stays, and does not keep
// the escapes beside it from being decoded.
func Unescape(s string) string {
	if !strings.Contains(s, "%") {
		return s
	}
	decoded := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '%' && i+2 < len(s) {
			if n, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
			}
		}
		decoded = append(decoded, c)
	}
	return string(decoded)
}

var nameForm = safetext.NewPattern(63, `^[a-z]([a-z0-9_-]*[a-z0-9])?$`)

// CheckName reports why name cannot stand as a host on the socket.
func CheckName(name string) error {
	switch {
	case name == "parley" || name == "localhost":
		return fmt.Errorf("the name %q belongs to the socket's own API", name)
	case !nameForm.MatchString(name):
		return fmt.Errorf("%.64q is not a name: use up to 63 lower-case letters, digits, - and _, beginning with a letter", name)
	}
	return nil
}
