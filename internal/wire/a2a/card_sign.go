package a2a

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// maxSignatures bounds the signatures of a card that is verified.
const maxSignatures = 16

// Sign returns the card with one signature, which names the key set at jku.
func (c *Card) Sign(signer keys.Signer, jku string) ([]byte, error) {
	payload, err := c.signedForm()
	if err != nil {
		return nil, invalidCard(err)
	}
	key := signer.Public()
	token, err := jws.Sign(signer, jws.Header{Alg: jws.LegacyAlg(key), Typ: "JOSE", Kid: key.Thumbprint(), Jku: jku}, payload)
	if err != nil {
		return nil, err
	}
	parts := strings.Split(token, ".")
	card := c.members.With("signatures", array([]jsonbody.Object{texts("protected", parts[0], "signature", parts[2])})).Raw()
	if _, err := ParseCard(card); err != nil {
		return nil, err // it has outgrown a bound
	}
	return card, nil
}

// Verify checks the signatures that name key. A card without any passes, because
// few agents sign their cards, and the connection has already proved who sent it.
func (c *Card) Verify(key keys.PublicKey) error {
	tokens, err := c.signatures()
	if slices.ContainsFunc(tokens, func(t *jws.Token) bool { return t.Header.Kid == key.Thumbprint() && t.Verify(key) != nil }) {
		return invalidCard(errors.New("it is not what the peer's key signed"))
	}
	return err
}

// SignedBy requires a signature by key, under any key ID, and returns the JSON that it covers.
func (c *Card) SignedBy(key keys.PublicKey) ([]byte, error) {
	tokens, err := c.signatures()
	for _, t := range tokens {
		if t.Verify(key) == nil {
			return t.Claims, nil
		}
	}
	return nil, cmp.Or(err, invalidCard(errors.New("it has no valid signature by this key")))
}

// signatures returns the card's well-formed signatures, not yet verified.
func (c *Card) signatures() (tokens []*jws.Token, err error) {
	payload, err := c.signedForm()
	if err != nil {
		return nil, invalidCard(err)
	}
	signatures := objects(c.members, "signatures")
	if len(signatures) > maxSignatures {
		return nil, invalidCard(fmt.Errorf("it has more than %d signatures", maxSignatures))
	}
	for _, s := range signatures {
		if token, err := jws.ParseDetached(text(s, "protected"), payload, text(s, "signature")); err == nil {
			tokens = append(tokens, token)
		}
	}
	return tokens, nil
}

// KeySet returns the JWKS that verifies what [Card.Sign] signs with key.
func KeySet(key keys.PublicKey) []byte {
	jwk, _ := jsonbody.Members(key.JWK())
	jwk = append(jwk, texts("kid", key.Thumbprint(), "alg", jws.LegacyAlg(key), "use", "sig")...)
	return wrap("keys", array([]jsonbody.Object{jwk})).Raw()
}

// signedForm returns what the official SDKs sign: the non-empty members that
// 1.x defines, in the canonical form of RFC 8785.
func (c *Card) signedForm() (jsonbody.Raw, error) {
	signed, err := cardShape.signed(c.members.Raw())
	if err != nil || signed == nil {
		return jsonbody.Raw("{}"), err
	}
	return strictjson.Canonical(signed)
}

// A shape says which members of an object, or of each object in a list, a
// signature covers. A nil shape covers the whole value.
type shape struct {
	members map[string]*shape
	// each is the shape of a map's values, whatever their names.
	each *shape
	// choice lists members of which only the first that is present counts.
	choice []string
}

// flag is the shape of a boolean for which false is the same as absent.
var flag = &shape{}

func fields(plain string, nested map[string]*shape) *shape {
	s := &shape{members: nested}
	if nested == nil {
		s.members = map[string]*shape{}
	}
	for name := range strings.FieldsSeq(plain) {
		s.members[name] = nil
	}
	return s
}

var (
	flowsShape = &shape{
		choice: []string{"authorizationCode", "clientCredentials", "implicit", "password", "deviceCode"},
		members: map[string]*shape{
			"authorizationCode": fields("authorizationUrl tokenUrl refreshUrl scopes", map[string]*shape{"pkceRequired": flag}),
			"clientCredentials": fields("tokenUrl refreshUrl scopes", nil),
			"implicit":          fields("authorizationUrl refreshUrl scopes", nil),
			"password":          fields("tokenUrl refreshUrl scopes", nil),
			"deviceCode":        fields("deviceAuthorizationUrl tokenUrl refreshUrl scopes", nil),
		},
	}
	schemeShape = fields("", map[string]*shape{
		"apiKeySecurityScheme":        fields("description location name", nil),
		"httpAuthSecurityScheme":      fields("description scheme bearerFormat", nil),
		"oauth2SecurityScheme":        fields("description oauth2MetadataUrl", map[string]*shape{"flows": flowsShape}),
		"openIdConnectSecurityScheme": fields("description openIdConnectUrl", nil),
		"mtlsSecurityScheme":          fields("description", nil),
	})
	requirementShape = fields("", map[string]*shape{"schemes": {each: fields("list", nil)}})

	cardShape = fields("name description version documentationUrl iconUrl defaultInputModes defaultOutputModes", map[string]*shape{
		"supportedInterfaces": fields("url protocolBinding protocolVersion tenant", nil),
		"provider":            fields("url organization", nil),
		"capabilities": fields("streaming pushNotifications extendedAgentCard", map[string]*shape{
			"extensions": fields("uri description params", map[string]*shape{"required": flag}),
		}),
		"securitySchemes":      {each: schemeShape},
		"securityRequirements": requirementShape,
		"skills": fields("id name description tags examples inputModes outputModes", map[string]*shape{
			"securityRequirements": requirementShape,
		}),
	})
)

// signed returns what s covers of a value, or nil if that is empty.
func (s *shape) signed(value jsonbody.Raw) (jsonbody.Raw, error) {
	switch kind := value.Kind(); {
	case kind == '{':
		return s.signedMembers(value)
	case kind == '[':
		var kept []jsonbody.Raw
		for _, element := range elements(value) {
			if element, err := s.signed(element); err != nil {
				return nil, err
			} else if element != nil {
				kept = append(kept, element)
			}
		}
		return join(kept), nil
	case kind == 'n', kind == 'f' && s == flag, string(value) == `""`:
		return nil, nil
	}
	return value, nil
}

func (s *shape) signedMembers(value jsonbody.Raw) (jsonbody.Raw, error) {
	members, err := jsonbody.Members(value)
	if err != nil {
		return nil, err
	}
	var kept jsonbody.Object
	for _, m := range members {
		inner, covered, err := s.of(m.Name, members)
		if covered {
			m.Value, err = inner.signed(m.Value)
		}
		if err != nil {
			return nil, err
		} else if covered && m.Value != nil {
			kept = append(kept, m)
		}
	}
	if kept == nil {
		return nil, nil
	}
	return kept.Raw(), nil
}

// of returns the shape of one of an object's members. It refuses another
// spelling of a known name, which some clients would read and others not.
func (s *shape) of(name string, in jsonbody.Object) (inner *shape, covered bool, err error) {
	if s == nil {
		return nil, true, nil
	} else if s.members == nil {
		return s.each, true, nil
	}
	if inner, covered = s.members[name]; covered {
		earlier := s.choice[:max(0, slices.Index(s.choice, name))]
		return inner, !slices.ContainsFunc(earlier, func(other string) bool { return member(in, other) != nil }), nil
	}
	for known := range s.members {
		if jsonbody.Alike(name, known) {
			return nil, false, fmt.Errorf("the member %.64q could be read as %q", name, known)
		}
	}
	return nil, false, nil
}
