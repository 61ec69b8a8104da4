package aip

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

// headerOf reads lines of "Name: value".
func headerOf(lines string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(lines, "\n") {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, strings.TrimSpace(value))
	}
	return h
}

var longToken = strings.Repeat("t", minTokenSize)

var headerCases = map[string]struct {
	want Carried
	code fault.Code
}{
	"Accept: */*":                          {},
	"Authorization: Bearer t":              {},
	"Authorization: AIPs t":                {},
	"X-AIP-Token: t":                       {want: Carried{"t", "x-aip-token"}},
	"Authorization: aip   t":               {want: Carried{"t", "authorization"}},
	"Authorization: AIP t\nX-AIP-Token: t": {want: Carried{"t", "x-aip-token"}},

	"Authorization: Bearer b\nAuthorization: AIP t":       {want: Carried{"t", "authorization"}},
	"X-AIP-Token-Ref: u":                                  {want: Carried{"u", "x-aip-token-ref"}},
	"X-AIP-Token-Ref: u\nAuthorization: AIP ref":          {want: Carried{"u", "x-aip-token-ref"}},
	"X-AIP-Token-Ref: u\nX-AIP-Token: t":                  {want: Carried{"t", "x-aip-token"}},
	"X-AIP-Token-Ref: u\nAuthorization: AIP " + longToken: {want: Carried{longToken, "authorization"}},

	"X-AIP-Token:":       {code: fault.AIPTokenMissing},
	"X-AIP-Token-Ref:":   {code: fault.AIPTokenMissing},
	"Authorization: AIP": {code: fault.AIPTokenMissing},

	"X-AIP-Token: a\nX-AIP-Token: b":             {code: fault.AIPTokenMalformed},
	"X-AIP-Token:\nAuthorization: AIP t":         {code: fault.AIPTokenMalformed},
	"Authorization: AIP a\nAuthorization: AIP b": {code: fault.AIPTokenMalformed},
	"X-AIP-Token-Ref: a\nX-AIP-Token-Ref: b":     {code: fault.AIPTokenMalformed},
}

func TestFromHeader(t *testing.T) {
	for lines, c := range headerCases {
		got, err := FromHeader(headerOf(lines))
		if c.code != "" {
			assert.ErrorIs(t, err, c.code, lines)
		} else if assert.NoError(t, err, lines) {
			assert.Equal(t, c.want, got, lines)
		}
	}
}

func TestStripKeepsOtherCredentials(t *testing.T) {
	lines := []string{"aip t", "Bearer b"}
	h := http.Header{"X-Aip-Token": {"t"}, "X_aip_token": {"t"}, "x-aip-token-ref": {"u"}, "Authorization": lines}
	Strip(h)
	assert.Equal(t, http.Header{"Authorization": {"Bearer b"}}, h)
	assert.Equal(t, []string{"aip t", "Bearer b"}, lines, "the request's own header shares these")
}

// A token comes from the field that a signature is asked to cover, and Strip leaves none.
func FuzzFromHeader(f *testing.F) {
	for lines := range headerCases {
		f.Add(lines)
	}
	f.Fuzz(func(t *testing.T, lines string) {
		h := headerOf(lines)
		if got, err := FromHeader(h); err == nil && got != (Carried{}) {
			require.NotEmpty(t, got.Value)
			require.Contains(t, strings.Join(h.Values(got.Component), "\n"), got.Value)
		}
		Strip(h)
		left, err := FromHeader(h)
		require.NoError(t, err)
		require.Zero(t, left)
	})
}
