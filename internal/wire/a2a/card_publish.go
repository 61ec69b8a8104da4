package a2a

import (
	"cmp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// aitpScheme is the name of the security scheme that AITP's extension points to.
const aitpScheme = "aitp"

// A Publisher is the sidecar in front of an agent.
type Publisher struct {
	AID         identity.AID
	AIP         identity.AIP
	ManifestURL string
	// Open says that no interface asks a caller who it is.
	Open bool
}

// Normalize writes in the forms of both versions whatever the card says in one. Each SDK
// converts a card in its own way before it verifies the signature, so a signature is valid
// for all of them only if nothing is left to convert.
func (c *Card) Normalize() {
	c.normalize(object(c.members, "securitySchemes"), requirements(c.members))
}

// normalize is Normalize with the given security schemes and requirements in place of the card's.
func (c *Card) normalize(schemes jsonbody.Object, alternatives []jsonbody.Object) {
	c.normalizeInterfaces()
	for i, m := range schemes {
		scheme, _ := jsonbody.Members(m.Value)
		schemes[i].Value = normalizeScheme(scheme).Raw()
	}
	if len(schemes) > 0 {
		c.set("securitySchemes", schemes.Raw())
	}
	c.members = withRequirements(c.members, alternatives)

	skills := objects(c.members, "skills")
	for i, skill := range skills {
		skills[i] = withRequirements(skill, requirements(skill))
	}
	if len(skills) > 0 {
		c.set("skills", array(skills))
	}
	capabilities, extended := object(c.members, "capabilities"), member(c.members, "supportsAuthenticatedExtendedCard")
	if extended.Kind() == 't' && member(capabilities, "extendedAgentCard") == nil {
		c.set("capabilities", capabilities.With("extendedAgentCard", extended).Raw())
	}
}

// Declare normalizes a card, and adds the publisher's identities and security scheme to it.
func (c *Card) Declare(p Publisher) error {
	if len(c.Interfaces()) == 0 {
		return invalidCard(errNoInterface)
	}
	// A call must satisfy both the agent and the sidecar, so AITP is added to each alternative.
	alternatives := requirements(c.members)
	if !p.Open && len(alternatives) == 0 {
		alternatives = []jsonbody.Object{nil}
	}
	for i := 0; i < len(alternatives) && !p.Open; i++ {
		alternatives[i] = alternatives[i].With(aitpScheme, jsonbody.Raw("[]"))
	}
	scheme := texts("type", "apiKey", "in", "header", "name", "x-aitp-tct")
	c.normalize(object(c.members, "securitySchemes").With(aitpScheme, scheme.Raw()), alternatives)

	aip := texts("id", p.AIP.String(), "document_url", p.AIP.DocumentURL())
	aitp := texts("aid", p.AID.String(), "manifestUrl", p.ManifestURL, "securityScheme", aitpScheme).
		With("acceptedIdentityTypes", join([]jsonbody.Raw{jsonbody.Quote(identity.PinnedKey)}))
	capabilities := object(c.members, "capabilities")
	extensions := slices.DeleteFunc(objects(capabilities, "extensions"), func(e jsonbody.Object) bool {
		return text(e, "uri") == aitpExtension || text(e, "uri") == identityExtension
	})
	extensions = append(extensions,
		texts("uri", aitpExtension).With("params", aitp.Raw()),
		texts("uri", identityExtension).With("params", aip.Raw()))
	c.set("capabilities", capabilities.With("extensions", array(extensions)).Raw())
	c.set("aip_identity", aip.Raw())
	return nil
}

// normalizeInterfaces lists the interfaces for both versions. Clients of 0.3 get only those that speak 0.3.
func (c *Card) normalizeInterfaces() {
	const oldVersion = "0.3.0"
	current, old := objects(c.members, "supportedInterfaces"), c.oldInterfaces()
	switch {
	case len(current) == 0:
		version := cmp.Or(text(c.members, "protocolVersion"), oldVersion)
		for _, i := range old {
			entry := texts("url", text(i, "url"), "protocolBinding", text(i, "transport"), "protocolVersion", version)
			if !slices.ContainsFunc(current, func(o jsonbody.Object) bool { return slices.Equal(o.Raw(), entry.Raw()) }) {
				current = append(current, entry)
			}
		}
		c.set("supportedInterfaces", array(current))
	case len(old) == 0:
		for _, i := range current {
			if strings.HasPrefix(text(i, "protocolVersion"), "0.") {
				old = append(old, texts("url", text(i, "url"), "transport", text(i, "protocolBinding")))
			}
		}
		c.setOldInterfaces(old)
		if len(old) > 0 {
			c.set("protocolVersion", jsonbody.Quote(oldVersion))
			if member(object(c.members, "capabilities"), "extendedAgentCard").Kind() == 't' {
				c.set("supportsAuthenticatedExtendedCard", jsonbody.Raw("true"))
			}
		}
	}
}

// requirements returns the alternatives of a card or skill as 0.3 has them:
// the scopes by the scheme's name.
func requirements(o jsonbody.Object) []jsonbody.Object {
	alternatives := objects(o, "securityRequirements")
	if len(alternatives) == 0 {
		alternatives = objects(o, "security")
	}
	for i, alternative := range alternatives {
		if member(alternative, "schemes").Kind() != '{' {
			continue
		}
		alternatives[i] = object(alternative, "schemes")
		for j, m := range alternatives[i] {
			scopes, _ := jsonbody.Members(m.Value)
			alternatives[i][j].Value = member(scopes, "list")
			if alternatives[i][j].Value == nil {
				alternatives[i][j].Value = jsonbody.Raw("[]")
			}
		}
	}
	return alternatives
}

func withRequirements(o jsonbody.Object, alternatives []jsonbody.Object) jsonbody.Object {
	if len(alternatives) == 0 {
		return o
	}
	var current []jsonbody.Object
	for _, alternative := range alternatives {
		schemes := slices.Clone(alternative)
		for i, m := range schemes {
			schemes[i].Value = wrap("list", m.Value).Raw()
		}
		current = append(current, wrap("schemes", schemes.Raw()))
	}
	return o.With("security", array(alternatives)).With("securityRequirements", array(current))
}

func wrap(name string, value jsonbody.Raw) jsonbody.Object {
	return jsonbody.Object{{Name: name, Value: value}}
}

// schemeKinds gives, for each type of 0.3, the member that wraps it in 1.x.
var schemeKinds = [][2]string{
	{"apiKey", "apiKeySecurityScheme"}, {"http", "httpAuthSecurityScheme"}, {"oauth2", "oauth2SecurityScheme"},
	{"openIdConnect", "openIdConnectSecurityScheme"}, {"mutualTLS", "mtlsSecurityScheme"},
}

// normalizeScheme writes a security scheme in both forms at once. Without the
// older form, JavaScript's resolver turns a card into one that fails to verify.
func normalizeScheme(scheme jsonbody.Object) jsonbody.Object {
	scheme = untagged(scheme, "scheme")
	for _, kind := range schemeKinds {
		oldType, wrapper := kind[0], kind[1]
		var fields jsonbody.Object
		switch {
		case member(scheme, wrapper) != nil:
			fields = object(scheme, wrapper)
		case text(scheme, "type") == oldType:
			fields = renamed(with(scheme, "type", nil), "in", "location")
		default:
			continue
		}
		if flows := object(fields, "flows"); flows != nil {
			fields = fields.With("flows", untagged(flows, "flow").Raw())
		}
		return renamed(fields, "location", "in").With("type", jsonbody.Quote(oldType)).With(wrapper, fields.Raw())
	}
	return scheme
}

// untagged converts the JavaScript SDK's form of a choice, {"$case": name,
// "value": v}, to {name: v}. That SDK's server sends cards in this form.
func untagged(o jsonbody.Object, name string) jsonbody.Object {
	choice := object(o, name)
	if tag, value := text(choice, "$case"), member(choice, "value"); tag != "" && value != nil {
		return wrap(tag, value)
	}
	return o
}

func renamed(o jsonbody.Object, from, to string) jsonbody.Object {
	if value := member(o, from); value != nil {
		return with(o, from, nil).With(to, value)
	}
	return o
}
