package p2paddr

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const host = "/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

var sound = []string{
	"/ip4/192.0.2.1/udp/4001/quic-v1" + host,
	"/ip6/2001:db8::1/tcp/4001" + host,
	"/dns/relay.example/tcp/443" + host + "/p2p-circuit" + host,
}

func TestParse(t *testing.T) {
	for _, text := range sound {
		a, err := Parse(text)
		require.NoError(t, err)
		assert.Equal(t, text, a.String())
	}
	for _, text := range []string{
		"", host, "/ip4/192.0.2.1/tcp/1", "/ip4/192.0.2.1/tcp/1/p2p/nobody", "/ip4/192.0.2.1/udp/1" + host,
		"/ip4/0.0.0.0/tcp/1" + host, "/ip4/224.0.0.1/tcp/1" + host, "/ip4/192.0.2.1/tcp/0" + host, "/ip4/192.0.2.1/tcp/65536" + host,
		"/dnsaddr/a.example" + host, "/unix/tmp/a" + host, "/ip4/192.0.2.1/tcp/1/ws" + host, "/dns/a\x1b/tcp/1" + host,
		sound[2] + "/p2p-circuit" + host, sound[0] + "\n",
	} {
		_, err := Parse(text)
		assert.Error(t, err, "%q", text)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range sound {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := Parse(text); err == nil {
			again, err := Parse(a.String())
			require.NoError(t, err)
			assert.Equal(t, a, again)
		}
	})
}
