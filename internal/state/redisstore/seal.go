package redisstore

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/parley-agents/parley/internal/base/b64"
)

// A sealer hides values and their names from Redis.
type sealer struct {
	aead   cipher.AEAD
	naming []byte
	// space tells this identity's keys from those of others on the same server.
	space string
}

func newSealer(secret []byte) (*sealer, error) {
	key, err := hkdf.Key(sha256.New, secret, nil, "parley shared state v1", 2*chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	s := &sealer{naming: key[chacha20poly1305.KeySize:]}
	s.space = s.blind("space")
	s.aead, err = chacha20poly1305.NewX(key[:chacha20poly1305.KeySize])
	return s, err
}

// blind stands for a name, which may be a secret, as a published token's is.
func (s *sealer) blind(name string) string {
	mac := hmac.New(sha256.New, s.naming)
	mac.Write([]byte(name))
	return b64.Encode(mac.Sum(nil)[:15])
}

// seal binds a value to its place, so that it cannot be moved to another.
func (s *sealer) seal(place string, value []byte) string {
	nonce := make([]byte, s.aead.NonceSize())
	rand.Read(nonce)
	return string(s.aead.Seal(nonce, nonce, value, []byte(place)))
}

func (s *sealer) open(place, sealed string) ([]byte, bool) {
	n := s.aead.NonceSize()
	if len(sealed) < n {
		return nil, false
	}
	value, err := s.aead.Open(nil, []byte(sealed[:n]), []byte(sealed[n:]), []byte(place))
	return value, err == nil
}
