package attest

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// A scope is read only from a signed CRL, which FuzzRevocationData cannot make.
func FuzzCRLScope(f *testing.F) {
	f.Add([]byte("\x30\x0f\xa0\x0a\xa0\x08\x86\x06http:x\x81\x01\xff"))
	f.Fuzz(func(t *testing.T, value []byte) {
		if new(status).readScope(value, "http:x") && !new(status).readScope(value, "http:y") {
			require.Contains(t, string(value), "http:x")
		}
	})
}
