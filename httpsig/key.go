package httpsig

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/internal/wire/sfv"
	"github.com/parley-agents/parley/keys"
)

// The schemes of Signature-Key.
const (
	SchemeHWK     = "hwk"
	SchemeJKTJWT  = "jkt-jwt"
	SchemeJWT     = "jwt"
	SchemeJWKSURI = "jwks_uri"
	SchemeX509    = "x509"
)

// SchemeWebBotAuth is the tag of a signature whose key is found through Signature-Agent.
const SchemeWebBotAuth = "web-bot-auth"

// A Key says where the signer claims that its key is. Its Scheme says which fields are set.
type Key struct {
	Scheme string
	// Public is the key itself, for hwk.
	Public keys.PublicKey
	// JWT is for jkt-jwt and jwt.
	JWT string
	// URL is the id of jwks_uri, the x5u of x509, or the value of Signature-Agent.
	URL string
	// Document is the dwk of jwks_uri, or the type of Signature-Agent.
	Document string
	// ID picks a key from a set: the kid of jwks_uri, or Web Bot Auth's keyid.
	ID string
	// X5T is the SHA-256 of the certificate, for x509.
	X5T []byte
}

// Select returns the first signature whose member of Signature-Key has a supported
// scheme, and that member. Without that field it returns the Web Bot Auth
// signature. The signature must cover the field that names its key. Otherwise
// another identity could list the same key as its own and claim the request.
func Select(h http.Header) (*Signature, *Key, error) {
	signatures, err := Parse(h)
	if err != nil {
		return nil, nil, err
	}
	if h["Signature-Key"] == nil && h["Signature-Agent"] != nil {
		return selectAgent(signatures, h["Signature-Agent"])
	}
	members, err := sfv.Parse(h["Signature-Key"])
	if err != nil {
		return nil, nil, fault.SignatureInvalid.Errorf("Signature-Key: %w", err)
	}
	var unsupported string
	for _, s := range signatures {
		member, _ := members.Get(s.Label)
		scheme, ok := member.Value.Token()
		if read := schemes[scheme]; ok && read != nil {
			return selectMember(s, &Key{Scheme: scheme}, member.Params, read)
		} else if ok {
			unsupported = scheme
		}
	}
	if unsupported != "" {
		return nil, nil, fault.UnsupportedScheme.Errorf("the Signature-Key scheme %.32q is not supported", unsupported)
	}
	return nil, nil, fault.SignatureInvalid.Errorf("Signature-Key names no scheme under the label of a signature")
}

type memberReader func(*Key, sfv.Params) error

var schemes = map[string]memberReader{
	SchemeHWK: readHWK, SchemeJKTJWT: readJWT, SchemeJWT: readJWT, SchemeJWKSURI: readJWKSURI, SchemeX509: readX509,
}

func selectMember(s *Signature, key *Key, params sfv.Params, read memberReader) (*Signature, *Key, error) {
	if err := s.Require("signature-key"); err != nil {
		return nil, nil, err
	}
	if err := read(key, params); err != nil {
		return nil, nil, err
	}
	s.keyIDIsThumbprint = s.KeyID != key.ID && key.Scheme != SchemeX509
	return s, key, nil
}

func (k *Key) readStrings(params sfv.Params, into map[string]*string) error {
	for name, value := range into {
		*value, _ = params.Get(name).Text()
		if *value == "" {
			return fault.InvalidKey.Errorf("the %s member of Signature-Key has no %s string", k.Scheme, name)
		}
		*value = strings.Clone(*value) // or a cache of keys would keep the whole field
	}
	return nil
}

func readJWT(k *Key, params sfv.Params) error {
	k.JWT, _ = params.Get("jwt").Text()
	if k.JWT == "" {
		return fault.InvalidKey.Errorf("the %s member of Signature-Key has no jwt string", k.Scheme)
	}
	return nil
}

func readJWKSURI(k *Key, params sfv.Params) error {
	return k.readStrings(params, map[string]*string{"id": &k.URL, "dwk": &k.Document, "kid": &k.ID})
}

func readX509(k *Key, params sfv.Params) error {
	k.X5T, _ = params.Get("x5t").Bytes()
	if len(k.X5T) != 32 {
		return fault.InvalidKey.Errorf("x5t is not a sequence of 32 bytes")
	}
	return k.readStrings(params, map[string]*string{"x5u": &k.URL})
}

func readHWK(k *Key, params sfv.Params) error {
	members := map[string]string{}
	for _, p := range params {
		members[p.Key], _ = p.Value.Text()
	}
	if _, ok := members["kid"]; ok {
		return fault.InvalidKey.Errorf("an hwk key must not have a kid")
	}
	jwk, err := strictjson.Marshal(members)
	if err == nil {
		k.Public, err = keys.ParseJWK(jwk)
	}
	if err != nil {
		return jws.KeyError("the hwk key", err)
	}
	return nil
}

// JKTJWTField returns the value of Signature-Key for a token from [IssueJKTJWT].
func JKTJWTField(label, jwt string) string {
	return label + "=" + SchemeJKTJWT + `;jwt="` + jwt + `"`
}

// selectAgent chooses by tag, since a CDN may have added a signature of its own.
func selectAgent(signatures []*Signature, lines []string) (*Signature, *Key, error) {
	i := slices.IndexFunc(signatures, func(s *Signature) bool { return s.Tag == SchemeWebBotAuth })
	if i < 0 {
		return nil, nil, fault.SignatureInvalid.Errorf("no signature has the tag %s", SchemeWebBotAuth)
	}
	s := signatures[i]
	if s.KeyID == "" || s.Expires.IsZero() {
		return nil, nil, fault.SignatureInvalid.Errorf("a Web Bot Auth signature has keyid and expires")
	}
	url, params, err := s.coveredAgent(lines)
	if err != nil {
		return nil, nil, err
	}
	kind, _ := params.Get("type").Token()
	s.keyIDIsThumbprint = true
	return s, &Key{Scheme: SchemeWebBotAuth, URL: strings.Clone(url), Document: strings.Clone(cmp.Or(kind, "directory")), ID: strings.Clone(s.KeyID)}, nil
}

// coveredAgent returns the part of Signature-Agent that s signs. That is the whole
// string in the older form of the field. In the dictionary form it is the member
// that a component selects, or else the member with the signature's label.
func (s *Signature) coveredAgent(lines []string) (string, sfv.Params, error) {
	name, whole := s.pickedAgent(), s.Covers("signature-agent")
	bare := strings.HasPrefix(strings.TrimSpace(lines[0]), `"`)
	if !whole && (name == "" || bare) {
		return "", nil, s.Require("signature-agent")
	}
	if bare {
		name, lines = "agent", []string{"agent=" + strings.TrimSpace(strings.Join(lines, ""))}
	}
	members, err := sfv.Parse(lines)
	if err != nil {
		return "", nil, fault.SignatureInvalid.Errorf("Signature-Agent: %w", err)
	}
	if name == "" && len(members) == 1 {
		name = members[0].Key
	}
	member, _ := members.Get(cmp.Or(name, s.Label))
	url, ok := member.Value.Text()
	if !ok {
		return "", nil, fault.InvalidKey.Errorf("Signature-Agent has no string for the signature %.64q", s.Label)
	}
	return url, member.Params, nil
}

func (s *Signature) pickedAgent() string {
	for _, c := range s.components {
		if quoted, ok := strings.CutPrefix(c.params, ";key="); ok && c.name == "signature-agent" {
			name, _ := strconv.Unquote(quoted)
			return name
		}
	}
	return ""
}
