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

// A sealer encrypts values and hashes their names, so that Redis can read neither. It also names the keys.
type sealer struct {
	aead    cipher.AEAD
	nameKey []byte
	// namespace separates this identity's keys from those of other identities on the same server.
	namespace string
	// slot is the prefix of every key. In a Cluster it keeps an identity on one node, so one epoch covers it.
	slot string
}

func newSealer(secret []byte, cluster bool) (*sealer, error) {
	key, err := hkdf.Key(sha256.New, secret, nil, "parley shared state v1", 2*chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.NewX(key[:chacha20poly1305.KeySize])
	s := &sealer{aead: aead, nameKey: key[chacha20poly1305.KeySize:]}
	s.namespace = s.hashName("space")
	if cluster {
		s.slot = "{" + s.namespace + "}"
	}
	return s, err
}

// ownKey returns a key that belongs to this identity alone.
func (s *sealer) ownKey(name string) string { return s.slot + "parley:v1:" + s.namespace + ":" + name }

// hashName hides a name from Redis. A name can be a secret, as that of a published token is.
func (s *sealer) hashName(name string) string {
	mac := hmac.New(sha256.New, s.nameKey)
	mac.Write([]byte(name))
	return b64.Encode(mac.Sum(nil)[:15])
}

// seal encrypts a value and binds it to its place in Redis, so that it cannot be moved to another.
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
