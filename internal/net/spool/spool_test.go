package spool_test

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/spool"
)

const mebibyte = 1 << 20

func TestABodyIsHashedAndReadAgain(t *testing.T) {
	for _, size := range []int64{0, 1, mebibyte, mebibyte + 1, 2 * mebibyte} {
		data, hash, dir := make([]byte, size), sha256.New(), t.TempDir()
		rand.Read(data)
		body, err := spool.Read(bytes.NewReader(data), -1, size, hash, dir)
		require.NoError(t, err, size)
		assert.Equal(t, sha256.Sum256(data), [32]byte(hash.Sum(nil)))

		var req http.Request
		body.Attach(&req)
		assert.Equal(t, size, req.ContentLength)
		again, err := req.GetBody()
		require.NoError(t, err)
		for _, r := range []io.Reader{req.Body, again} {
			got, err := io.ReadAll(r)
			require.NoError(t, err)
			assert.True(t, bytes.Equal(data, got), size)
		}
		body.Close()
		assert.NoError(t, os.Remove(dir), "a file was left")
	}
}

func TestRefusals(t *testing.T) {
	broken, dir := iotest.ErrReader(io.ErrUnexpectedEOF), t.TempDir()
	for name, c := range map[string]struct {
		body          io.Reader
		length, limit int64
		dir           string
		want          fault.Code
	}{
		"announced, so never read": {broken, 11, 10, dir, fault.BodyTooLarge},
		"endless, in memory":       {rand.Reader, -1, 10, dir, fault.BodyTooLarge},
		"endless, on disk":         {rand.Reader, -1, 2 * mebibyte, dir, fault.BodyTooLarge},
		"broken off":               {broken, 5, 10, dir, fault.RequestInvalid},
		"broken off on disk":       {io.MultiReader(io.LimitReader(rand.Reader, mebibyte+9), broken), -1, 2 * mebibyte, dir, fault.RequestInvalid},
		"no disk":                  {rand.Reader, -1, 2 * mebibyte, filepath.Join(dir, "missing"), fault.StoreUnavailable},
	} {
		_, err := spool.Read(c.body, c.length, c.limit, io.Discard, c.dir)
		assert.Equal(t, c.want, fault.CodeOf(err), name)
	}
	assert.NoError(t, os.Remove(dir), "a file was left")
}
