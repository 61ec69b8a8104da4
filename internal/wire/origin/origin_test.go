package origin_test

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/wire/origin"
)

var spellings = map[string][2]string{
	"HTTPS://Example.com:443/a%20b?q=x+y%25": {"https://example.com", "/a%20b?q=x+y%25"},
	"http://a.example:443":                   {"http://a.example:443", "/"},
	"http://a.example:0080?":                 {"http://a.example", "/?"},
	"https://a.example:/{x}|y#z":             {"https://a.example", "/{x}|y"},
	"https://[0:0::A]:8443/a@b":              {"https://[::a]:8443", "/a@b"},
}

func TestSplit(t *testing.T) {
	for text, want := range spellings {
		o, target, err := origin.Split(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, [2]string{o.String(), target})
		assert.Equal(t, target, o.URL(target).RequestURI(), "the target goes on the wire as written")
	}
}

func TestParseRefuses(t *testing.T) {
	for _, text := range []string{
		"", "a.example", "ftp://a.example", "https://", "https://:1", "https://a.example/path", "https://a.example?q",
		"https://a.example:0", "https://a.example:65536", "https://a.example:x", "https://a b", `https://a\b`, "https://a%2eb",
		"https://bücher.example", "https://\u212a.example", "https://::1", "https://[::1", "https://[::1%25lo]",
		"https://[a.example]", "https://[127.0.0.1]", "https://" + strings.Repeat("a", 254), "https://me:secret@a.example",
	} {
		_, err := origin.Parse(text)
		require.Error(t, err, text)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestAddress(t *testing.T) {
	for _, c := range []struct {
		url, address string
		loopback     bool
	}{
		{"http://localhost", "localhost:80", true},
		{"https://127.0.0.2", "127.0.0.2:443", true},
		{"https://[::1]:8", "[::1]:8", true},
		{"http://localhost.example", "localhost.example:80", false},
		{"http://127.0.0.1.example", "127.0.0.1.example:80", false},
		{"http://0.0.0.0", "0.0.0.0:80", false},
	} {
		o, err := origin.Parse(c.url)
		require.NoError(t, err)
		assert.Equal(t, c.address, o.Address())
		assert.Equal(t, c.loopback, o.IsLoopback(), c.url)
	}
}

// An accepted URL has one spelling, and net/url finds the same host in it.
func FuzzSplit(f *testing.F) {
	for text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		o, target, err := origin.Split(text)
		if err != nil {
			return
		}
		again, sameTarget, err := origin.Split(o.String() + target)
		require.NoError(t, err)
		require.Equal(t, o, again)
		require.Equal(t, target, sameTarget)

		if u, err := url.Parse(text); err == nil {
			theirs, err := origin.New(u.Scheme, u.Host)
			require.NoError(t, err)
			require.Equal(t, o, theirs)
		}
	})
}
