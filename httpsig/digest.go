package httpsig

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"hash"
	"net/http"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sfv"
)

var digestAlgorithms = map[string]func() hash.Hash{"sha-256": sha256.New, "sha-512": sha512.New}

// ContentDigest returns the value of Content-Digest for a body with this hash.
func ContentDigest(sha256 [32]byte) string {
	return string(appendByteSequence(append(make([]byte, 0, 64), "sha-256="...), sha256[:]))
}

// A DigestVerifier compares the body that is written to it with Content-Digest. Without
// this check, a signature over that field says nothing about the body, even an empty one.
type DigestVerifier struct {
	digests []statedDigest
}

type statedDigest struct {
	name string
	want []byte
	hash hash.Hash
}

// NewDigestVerifier reads Content-Digest. It needs sha-256 or sha-512, checks
// both if both are there, and ignores other algorithms.
func NewDigestVerifier(h http.Header) (*DigestVerifier, error) {
	dict, err := sfv.Parse(h["Content-Digest"])
	if err != nil {
		return nil, fault.DigestMismatch.Errorf("Content-Digest: %w", err)
	}
	v := new(DigestVerifier)
	for _, member := range dict {
		newHash, known := digestAlgorithms[member.Key]
		if !known {
			continue
		}
		d := statedDigest{name: member.Key, hash: newHash()}
		d.want, _ = member.Value.Bytes()
		if len(d.want) != d.hash.Size() {
			return nil, fault.DigestMismatch.Errorf("the %s in Content-Digest is not a sequence of %d bytes", d.name, d.hash.Size())
		}
		v.digests = append(v.digests, d)
	}
	if len(v.digests) == 0 {
		return nil, fault.DigestMismatch.Errorf("Content-Digest has neither sha-256 nor sha-512")
	}
	return v, nil
}

// Write takes the next part of the body, as sent: not decompressed. It never fails.
func (v *DigestVerifier) Write(p []byte) (int, error) {
	for _, d := range v.digests {
		d.hash.Write(p)
	}
	return len(p), nil
}

// Verify reports whether all that was written is the body that the field names.
func (v *DigestVerifier) Verify() error {
	if len(v.digests) == 0 {
		return fault.DigestMismatch.Errorf("the verifier did not come from NewDigestVerifier")
	}
	for _, d := range v.digests {
		if !bytes.Equal(d.hash.Sum(nil), d.want) {
			return fault.DigestMismatch.Errorf("the body does not have the %s that Content-Digest states", d.name)
		}
	}
	return nil
}
