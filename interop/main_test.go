// Package interop_test drives other people's implementations against parley.
// scripts/setup installs them, and every server listens on 127.0.0.1.
package interop_test

import (
	"testing"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestMain(m *testing.M) { sidecar.Main(m) }

// suites are the root algorithms, as parley and AITP's tools both spell them.
var suites = []string{"ed25519", "p256"}

// eachSuite runs a subtest for each root algorithm.
func eachSuite(t *testing.T, test func(t *testing.T, suite string)) {
	for _, suite := range suites {
		t.Run(suite, func(t *testing.T) {
			t.Parallel()
			test(t, suite)
		})
	}
}

// eachPair runs a subtest for each of our root algorithms with each of the peer's.
func eachPair(t *testing.T, test func(t *testing.T, ours, theirs string)) {
	eachSuite(t, func(t *testing.T, ours string) {
		eachSuite(t, func(t *testing.T, theirs string) { test(t, ours, theirs) })
	})
}

// newSidecar makes a home with a root key of the suite.
func newSidecar(t *testing.T, suite string) *sidecar.Sidecar {
	s := sidecar.New(t, "bob")
	s.OK("init", "--name", s.Name, "--alg", suite)
	return s
}
