package fetch_test

import (
	"compress/gzip"
	"context"
	"crypto/x509"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/net/fetch"
)

const public = "203.0.113.1"

// unplugged finds every host at these addresses, and notes where it would have dialled.
func unplugged(dialled *[]string, addresses ...string) fetch.Network {
	return fetch.Network{
		Lookup: func(context.Context, string) (found []netip.Addr, _ error) {
			for _, address := range addresses {
				found = append(found, netip.MustParseAddr(address))
			}
			return found, nil
		},
		Dial: func(_ context.Context, to netip.AddrPort) (net.Conn, error) {
			*dialled = append(*dialled, to.String())
			return nil, errors.New("unplugged")
		},
	}
}

func TestPrivateAddresses(t *testing.T) {
	for address := range strings.FieldsSeq(`127.0.0.1 0.0.0.0 0.1.2.3 10.1.1.1 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1 192.0.0.8
		198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:10.0.0.1 fd00::1 fe80::1 fe80::1%eth0 fec0::1 ff02::1
		64:ff9b::10.0.0.1 64:ff9b:1::1 2002:a00:1:: 2001::1 2001:db8::1%eth0`) {
		var dialled []string
		network := unplugged(&dialled, public, address)
		_, err := network.Get(t.Context(), fetch.Policy{PrivateHosts: []string{"other.example.com"}}, "https://example.com/")
		require.ErrorContains(t, err, "private_hosts", address)
		require.Empty(t, dialled, address)

		_, _ = network.Get(t.Context(), fetch.Policy{PrivateHosts: []string{"example.com"}}, "https://Example.com:8443/")
		require.Len(t, dialled, 2, address)
	}
}

func TestOnlyAFewCheckedAddressesAreDialled(t *testing.T) {
	var dialled []string
	_, err := unplugged(&dialled, public, "::ffff:203.0.113.2", "2001:db8::1", "64:ff9b::203.0.113.3", "203.0.113.4").Get(t.Context(), fetch.Policy{}, "https://example.com/")
	require.ErrorContains(t, err, "unplugged")
	assert.Equal(t, []string{"203.0.113.1:443", "203.0.113.2:443", "[2001:db8::1]:443", "[64:ff9b::cb00:7103]:443"}, dialled)

	_, err = unplugged(&dialled).Get(t.Context(), fetch.Policy{}, "https://example.com/")
	require.ErrorContains(t, err, "has no address")
}

func TestAnswers(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/", http.StatusFound)
		case "/large":
			_, _ = w.Write(make([]byte, fetch.MaxSize+1))
		case "/packed":
			w.Header().Set("Content-Encoding", "gzip")
			packer := gzip.NewWriter(w)
			_, _ = packer.Write(make([]byte, 4*fetch.MaxSize))
			packer.Close()
		case "/cut":
			w.Header().Set("Content-Length", "10")
		default:
			_, _ = w.Write(make([]byte, fetch.MaxSize))
		}
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	network, policy := unplugged(nil, public), fetch.Policy{Roots: x509.NewCertPool()}
	network.Dial = func(context.Context, netip.AddrPort) (net.Conn, error) {
		return net.Dial("tcp", server.Listener.Addr().String())
	}
	_, err := network.Get(t.Context(), policy, "https://example.com/")
	require.ErrorContains(t, err, "unknown authority")

	policy.Roots.AddCert(server.Certificate())
	body, err := network.Get(t.Context(), policy, "https://example.com/")
	require.NoError(t, err)
	assert.Len(t, body, fetch.MaxSize)
	for url, want := range map[string]string{
		"https://example.com/moved":  "the answer is 302",
		"https://example.com/large":  "larger than",
		"https://example.com/packed": "larger than",
		"https://example.com/cut":    "unexpected EOF",
		"https://example.org/":       "certificate is valid for",
		"http://example.com/":        "not an https URL",
		"https://me@example.com/":    "not an https URL",
	} {
		_, err := network.Get(t.Context(), policy, url)
		assert.ErrorContains(t, err, want, url)
	}
}

func TestASilentServerIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := net.Pipe()
		defer theirs.Close()
		network, start := unplugged(nil, public), time.Now()
		network.Dial = func(context.Context, netip.AddrPort) (net.Conn, error) { return ours, nil }
		_, err := network.Get(t.Context(), fetch.Policy{}, "https://example.com/")
		require.Error(t, err)
		assert.Equal(t, fetch.Timeout, time.Since(start))
	})
}

func FuzzNoURLReachesAPrivateAddress(f *testing.F) {
	for _, url := range []string{"https://example.com/a?b#c", "https://[::1]:1/", "HTTPS://a.example.com\\@b/", "https://0x7f.1"} {
		f.Add(url)
	}
	f.Fuzz(func(t *testing.T, url string) {
		var dialled []string
		_, err := unplugged(&dialled, "10.0.0.1").Get(t.Context(), fetch.Policy{}, url)
		require.Error(t, err)
		require.Empty(t, dialled)
	})
}
