package a2a

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// Where an agent serves its card, and where it did before 0.3.
const (
	CardPath    = "/.well-known/agent-card.json"
	OldCardPath = "/.well-known/agent.json"
)

// MaxCard bounds a card, in bytes.
const MaxCard = 256 << 10

// The extensions that we declare. The SDKs of 1.x drop AIP's aip_identity member and never
// sign it, so we repeat it in an extension. AIP defines no URI for that, so the URI is ours.
const (
	aitpExtension     = "https://agentidentitytrustprotocol.io/ext/a2a/v1"
	identityExtension = "https://github.com/parley-agents/parley/a2a/aip-identity/v1"
)

// A Card is an agent card of either version, or of both at once. It keeps the
// members that we do not know, and loses its signatures with the first change.
type Card struct {
	members jsonbody.Object
}

// ParseCard refuses a card that two clients could read in different ways.
func ParseCard(data []byte) (*Card, error) {
	members, err := parseCard(data)
	if err != nil {
		return nil, invalidCard(err)
	}
	return &Card{members}, nil
}

func parseCard(data []byte) (jsonbody.Object, error) {
	if len(data) > MaxCard {
		return nil, fmt.Errorf("it is larger than %d KiB", MaxCard>>10)
	}
	if err := strictjson.Check(data, strictjson.MaxDepth); err != nil {
		return nil, err
	}
	members, err := jsonbody.Parse(data)
	if err != nil {
		return nil, err
	}
	for _, name := range []string{"url", "preferredTransport", "additionalInterfaces", "signatures", "aip_identity"} {
		if _, err := members.Get(name); err != nil {
			return nil, err
		}
	}
	_, err = cardShape.signed(members.Raw())
	return members, err
}

func invalidCard(err error) error { return fault.CardInvalid.Errorf("the agent card: %w", err) }

// JSON returns the card as it now is.
func (c *Card) JSON() []byte { return c.members.Raw() }

// set changes a member, or with nil removes it.
func (c *Card) set(name string, value jsonbody.Raw) {
	if !slices.Equal(member(c.members, name), value) {
		c.members = with(with(c.members, name, value), "signatures", nil)
	}
}

// CardIdentity returns the AIP identity that a card declares, in aip_identity
// or in our extension's copy. It is an error to have none, or two.
func CardIdentity(card []byte) (identity.AIP, error) {
	c, err := ParseCard(card)
	if err != nil {
		return identity.AIP{}, err
	}
	ids := []string{text(object(c.members, "aip_identity"), "id")}
	for _, extension := range objects(object(c.members, "capabilities"), "extensions") {
		if text(extension, "uri") == identityExtension {
			ids = append(ids, text(object(extension, "params"), "id"))
		}
	}
	first := cmp.Or(ids...)
	if first == "" {
		return identity.AIP{}, invalidCard(errors.New("it has no aip_identity"))
	} else if slices.ContainsFunc(ids, func(id string) bool { return id != "" && id != first }) {
		return identity.AIP{}, invalidCard(errors.New("it has two AIP identities"))
	}
	id, err := identity.ParseAIP(first)
	if err != nil {
		return id, invalidCard(fmt.Errorf("aip_identity: %w", err))
	}
	return id, nil
}

// CutCardPath returns what precedes the well-known path of a card.
func CutCardPath(path string) (base string, ok bool) {
	if base, ok = strings.CutSuffix(path, CardPath); ok {
		return base, true
	}
	return strings.CutSuffix(path, OldCardPath)
}

// CardRequest returns the request if its result is a card, public or extended,
// and otherwise nil. It is for calls that may be of any protocol.
func CardRequest(method, target string, header http.Header, body []byte) *Request {
	if method == http.MethodGet {
		path, _, _ := strings.Cut(target, "?")
		_, public := CutCardPath(path)
		if public || strings.HasSuffix(path, "/extendedAgentCard") || strings.HasSuffix(path, "/v1/card") {
			return &Request{Operation: ExtendedCard, REST: true}
		}
	} else if bytes.Contains(body, []byte(`Card"`)) {
		if r, err := Read(method, "/", header, body); err == nil && r.Operation == ExtendedCard {
			return r
		}
	}
	return nil
}

// The functions below take a member that is absent, or of another type, as empty.

func member(o jsonbody.Object, name string) jsonbody.Raw {
	if value, _ := o.Get(name); value.Kind() != 'n' {
		return value
	}
	return nil
}

func text(o jsonbody.Object, name string) string {
	value, _ := o.Text(name)
	return value
}

func object(o jsonbody.Object, name string) jsonbody.Object {
	value, _ := o.Object(name)
	return value
}

func objects(o jsonbody.Object, name string) (list []jsonbody.Object) {
	for _, element := range elements(member(o, name)) {
		if members, err := jsonbody.Members(element); err == nil && element.Kind() == '{' {
			list = append(list, members)
		}
	}
	return list
}

func elements(array jsonbody.Raw) (list []jsonbody.Raw) {
	_ = json.Unmarshal(array, &list)
	return list
}

// with is [jsonbody.Object.With], where nil removes the member.
func with(o jsonbody.Object, name string, value jsonbody.Raw) jsonbody.Object {
	if value != nil {
		return o.With(name, value)
	}
	return slices.DeleteFunc(slices.Clone(o), func(m jsonbody.Member) bool { return m.Name == name })
}

// texts makes an object from alternating names and values, and leaves out the empty values.
func texts(pairs ...string) (o jsonbody.Object) {
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			o = o.With(pair[0], jsonbody.Quote(pair[1]))
		}
	}
	return o
}

// array returns nil for no objects.
func array(list []jsonbody.Object) jsonbody.Raw {
	var values []jsonbody.Raw
	for _, o := range list {
		values = append(values, o.Raw())
	}
	return join(values)
}

func join(values []jsonbody.Raw) (out jsonbody.Raw) {
	for _, value := range values {
		out = append(append(out, ','), value...)
	}
	if out == nil {
		return nil
	}
	out[0] = '['
	return append(out, ']')
}
