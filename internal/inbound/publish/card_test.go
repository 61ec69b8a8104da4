package publish

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/config/route"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

func TestPublicTarget(t *testing.T) {
	s := &trust.Snapshot{Config: &config.Config{}, Routes: route.NewTable([]config.Route{
		{Path: "/"}, {Path: "/a2a", Protocol: config.ProtocolA2A}, {Path: "/a2a/admin"},
	})}
	require.NoError(t, s.Config.Upstream.UnmarshalText([]byte("http://127.0.0.1:8080/team")))
	for url, want := range map[string]string{
		"http://127.0.0.1:8080/team/a2a": "/a2a", "http://0.0.0.0:80/team/a2a/rest?v=1": "/a2a/rest?v=1", "/team/a2a/": "/a2a/",
		"https://bob.example/a2a": "/a2a", "https://bob.example/team/a2a": "/a2a",

		"http://127.0.0.1:8080/a2a": "", "http://localhost/teama2a": "", "http://localhost/team": "", "localhost:50051": "",
		"http://localhost/team/a2a/admin": "", "http://localhost/a2a/../x": "", "//host/a2a": "", "http://localhost/a2a/å": "",
	} {
		got, guard := publicTarget(s, url)
		assert.Equal(t, want, got, url)
		assert.Equal(t, want != "", guard != nil, url)
	}
}

type countedRoot struct {
	keys.Signer
	signed int
}

func (c *countedRoot) Sign([]byte) ([]byte, error) {
	c.signed++
	return []byte{1}, nil
}

func TestTheRootSignsACardOnce(t *testing.T) {
	root, now := &countedRoot{}, time.Now()
	signer := cardSigner{root, newCardSignatures(func() time.Time { return now })}
	for i := range 3 * cardSignaturesBurst {
		_, err := signer.Sign([]byte(strconv.Itoa(i % cardSignaturesBurst)))
		require.NoError(t, err)
	}
	_, err := signer.Sign([]byte("one more"))
	assert.ErrorIs(t, err, fault.RateLimited)
	assert.Equal(t, cardSignaturesBurst, root.signed)
}
