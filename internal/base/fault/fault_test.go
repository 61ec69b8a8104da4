package fault_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

func TestEveryCodeHasAStatusAndARemedy(t *testing.T) {
	require.NotEmpty(t, fault.Codes())
	for _, code := range fault.Codes() {
		assert.Regexp(t, `^([a-z0-9_]+|[A-Z0-9_]+)$`, string(code))
		assert.GreaterOrEqual(t, code.Status(), 400, code)
		assert.NotEmpty(t, http.StatusText(code.Status()), code)
		assert.Regexp(t, `^\S.*\.$`, code.Remedy(), code)
	}
}

func TestAIPsCodesHaveAIPsStatuses(t *testing.T) {
	got := map[fault.Code]int{}
	for _, code := range fault.Codes() {
		if strings.HasPrefix(string(code), "aip_") {
			got[code] = code.Status()
		}
	}
	assert.Equal(t, map[fault.Code]int{
		"aip_token_missing": 401, "aip_token_malformed": 401, "aip_signature_invalid": 401, "aip_identity_unresolvable": 401,
		"aip_token_expired": 401, "aip_key_revoked": 401,
		"aip_scope_insufficient": 403, "aip_budget_exceeded": 403, "aip_depth_exceeded": 403,
	}, got)
}

func TestAPeersOwnCodeIsABadGateway(t *testing.T) {
	assert.False(t, fault.Code("novel").Known())
	assert.Equal(t, http.StatusBadGateway, fault.Code("novel").Status())
}

func TestCodeOf(t *testing.T) {
	inner := fault.Unreachable.Errorf("dial: %w", io.EOF)
	for want, err := range map[fault.Code]error{
		"":                nil,
		fault.Internal:    io.EOF,
		fault.Unreachable: fmt.Errorf("wrapped: %w", inner),
		fault.PeerRefused: fault.PeerRefused.Errorf("outermost: %w", inner),
		fault.RateLimited: fmt.Errorf("bare: %w", fault.RateLimited),
	} {
		assert.Equal(t, want, fault.CodeOf(err))
	}
}

func TestWithRemedyLeavesTheOriginal(t *testing.T) {
	original := fault.Unreachable.Errorf("dial: %w", io.EOF)
	exact := original.WithRemedy("Try port %d.", 8443)
	assert.Equal(t, "Try port 8443.", exact.Remedy())
	assert.Equal(t, fault.Unreachable.Remedy(), original.Remedy())
	require.EqualError(t, exact, "unreachable: dial: EOF")
	require.ErrorIs(t, exact, fault.Unreachable)
	require.ErrorIs(t, exact, io.EOF)
	assert.NotErrorIs(t, exact, fault.Internal)
}
