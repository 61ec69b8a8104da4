package problem_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/wire/problem"
)

func TestOnlyALocalUserLearnsTheReason(t *testing.T) {
	err := fault.PeerUnknown.Errorf("secret reason").WithRemedy("secret remedy")
	w := httptest.NewRecorder()
	problem.Local(err).Write(w)
	assert.Equal(t, http.StatusUnauthorized, w.Code)
	assert.Equal(t, http.Header{"Content-Type": {"application/problem+json"}, "Cache-Control": {"no-store"}, "Parley-Error": {"peer_unknown"}}, w.Header())
	assert.JSONEq(t, `{"title":"Unauthorized","status":401,"code":"peer_unknown","detail":"secret reason","remedy":"secret remedy"}`, w.Body.String())

	assert.Equal(t, problem.Details{Status: 401, Code: "peer_unknown", Remedy: fault.PeerUnknown.Remedy()}, problem.Public(err))
	assert.Equal(t, problem.Details{Status: 500, Code: "internal", Remedy: fault.Internal.Remedy()}, problem.Public(errors.New("secret")))
}

func TestAStrangerLearnsTheBodyLimit(t *testing.T) {
	assert.Contains(t, problem.Public(spool.TooLarge(1234)).Remedy, "1234 bytes")
}
