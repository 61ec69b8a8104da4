package identity

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"regexp"
	"strings"

	"github.com/mr-tron/base58"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/keys"
)

const (
	aipKeyPrefix = "aip:key:ed25519:"
	aipWebPrefix = "aip:web:"
	maxAIPLength = 512
	maxMultibase = 64
)

var (
	aipWeb = regexp.MustCompile(`^aip:web:(` + dnsLabel + `\.)*` + dnsLabel + `(/[A-Za-z0-9_-]+)+$`)
	// ed25519Multicodec is a prefix of the keys in AIP's examples, though its rules omit it.
	ed25519Multicodec = []byte{0xed, 0x01}
)

const dnsLabel = `[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?`

// An AIP is an Agent Identity Protocol identifier, aip:key or aip:web. It is
// held in one spelling, so identifiers are compared with ==.
type AIP struct {
	text string
	key  keys.PublicKey
}

// NewAIP returns the aip:key identifier of an Ed25519 key.
func NewAIP(key keys.PublicKey) (AIP, error) {
	public, ok := key.Crypto().(ed25519.PublicKey)
	if !ok {
		return AIP{}, errors.New("an aip:key identifier names an Ed25519 key")
	}
	return AIP{aipKeyPrefix + "z" + base58.Encode(public), key}, nil
}

// ParseAIP reads an identifier.
func ParseAIP(text string) (AIP, error) {
	if multibase, ok := strings.CutPrefix(text, aipKeyPrefix); ok {
		return parseAIPKey(multibase)
	}
	if len(text) > maxAIPLength || !aipWeb.MatchString(text) {
		return AIP{}, errors.New("an AIP identifier is aip:key:ed25519:z… or aip:web:DOMAIN/PATH")
	}
	slash := strings.IndexByte(text, '/')
	return AIP{text: strings.ToLower(text[:slash]) + text[slash:]}, nil
}

// parsedKeys caches the identifiers that recur in tokens, because checking
// that a key is on the curve costs a seventh as much as verifying a signature.
var parsedKeys = cache.New[string, AIP](1024)

func parseAIPKey(multibase string) (AIP, error) {
	if id, ok := parsedKeys.Get(multibase); ok {
		return id, nil
	}
	key, err := parseMultibase(multibase)
	if err != nil {
		return AIP{}, err
	}
	id, err := NewAIP(key)
	if err == nil {
		parsedKeys.Put(strings.Clone(multibase), id)
	}
	return id, err
}

func parseMultibase(text string) (keys.PublicKey, error) {
	// Base58 takes quadratic time, so the length is checked first.
	encoded, ok := strings.CutPrefix(text, "z")
	if !ok || len(encoded) > maxMultibase {
		return keys.PublicKey{}, errors.New("an AIP key is z followed by 32 bytes in base58")
	}
	raw, err := base58.Decode(encoded)
	if err != nil {
		return keys.PublicKey{}, errors.New("the AIP key is not base58")
	}
	if len(raw) == len(ed25519Multicodec)+ed25519.PublicKeySize {
		raw = bytes.TrimPrefix(raw, ed25519Multicodec)
	}
	return parseEd25519(raw)
}

func (a AIP) String() string { return a.text }

// IsZero reports whether a names nobody.
func (a AIP) IsZero() bool { return a.text == "" }

// Key returns the key of an aip:key identifier. The keys of an aip:web
// identifier are in its document.
func (a AIP) Key() (key keys.PublicKey, ok bool) { return a.key, a.key != keys.PublicKey{} }

// DocumentURL returns where an aip:web identifier publishes its document, and
// "" for any other.
func (a AIP) DocumentURL() string {
	rest, ok := strings.CutPrefix(a.text, aipWebPrefix)
	if !ok {
		return ""
	}
	domain, path, _ := strings.Cut(rest, "/")
	return "https://" + domain + "/.well-known/aip/" + path + ".json"
}

// MarshalText implements [encoding.TextMarshaler].
func (a AIP) MarshalText() ([]byte, error) { return []byte(a.text), nil }

// UnmarshalText is [ParseAIP].
func (a *AIP) UnmarshalText(text []byte) (err error) {
	*a, err = ParseAIP(string(text))
	return err
}
