package a2a

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// maxInterfaces bounds each version's list.
const maxInterfaces = 16

// interfaceMembers are those of a card that hold its interfaces' URLs.
var interfaceMembers = []string{"supportedInterfaces", "url", "additionalInterfaces"}

// A Move returns what takes the place of a URL, or "" to leave it out.
type Move func(url string) string

// MoveInterfaces changes the URL of each interface, and leaves out those whose
// binding we cannot read. It fails if the card had interfaces and none is left.
func (c *Card) MoveInterfaces(move Move) error {
	had := slices.ContainsFunc(interfaceMembers, func(name string) bool { return member(c.members, name) != nil })
	current, old := objects(c.members, "supportedInterfaces"), c.oldInterfaces()
	if max(len(current), len(old)) > maxInterfaces {
		return invalidCard(fmt.Errorf("it has more than %d interfaces", maxInterfaces))
	}
	current, old = moved(current, "protocolBinding", move), moved(old, "transport", move)
	if had && len(current)+len(old) == 0 {
		return invalidCard(errNoInterface)
	}
	c.setList("supportedInterfaces", current)
	c.setOldInterfaces(old)
	return nil
}

var errNoInterface = errors.New("none of its JSON-RPC or REST interfaces can be reached through parley")

func moved(interfaces []jsonbody.Object, bindingMember string, move Move) (kept []jsonbody.Object) {
	for _, i := range interfaces {
		binding, url := strings.ToUpper(text(i, bindingMember)), text(i, "url")
		if url == "" || binding != "JSONRPC" && binding != "HTTP+JSON" {
			continue
		}
		if to := move(url); to == url {
			kept = append(kept, i)
		} else if to != "" {
			kept = append(kept, i.With("url", jsonbody.Quote(to)))
		}
	}
	return kept
}

// oldInterfaces returns the interfaces of 0.3, the preferred one first.
func (c *Card) oldInterfaces() []jsonbody.Object {
	additional := objects(c.members, "additionalInterfaces")
	if member(c.members, "url") == nil {
		return additional
	}
	return slices.Insert(additional, 0, texts("url", text(c.members, "url"), "transport", c.preferredTransport()))
}

func (c *Card) preferredTransport() string {
	return cmp.Or(text(c.members, "preferredTransport"), "JSONRPC")
}

func (c *Card) setOldInterfaces(list []jsonbody.Object) {
	if len(list) == 0 {
		c.set("url", nil)
		c.set("preferredTransport", nil)
		c.setList("additionalInterfaces", nil)
		return
	}
	if url := text(list[0], "url"); url != text(c.members, "url") {
		c.set("url", jsonbody.Quote(url))
	}
	if transport := text(list[0], "transport"); transport != c.preferredTransport() {
		c.set("preferredTransport", jsonbody.Quote(transport))
	}
	c.setList("additionalInterfaces", list[1:])
}

// setList sets a list, unless only its white space would change, which would needlessly drop the signatures.
func (c *Card) setList(name string, list []jsonbody.Object) {
	was := member(c.members, name)
	if was.Kind() != '[' || len(elements(was)) != len(list) || !slices.Equal(array(objects(c.members, name)), array(list)) {
		c.set(name, array(list))
	}
}

// Interfaces returns the URLs of the interfaces, in order and each once.
func (c *Card) Interfaces() []string {
	var urls []string
	for _, i := range slices.Concat(objects(c.members, "supportedInterfaces"), c.oldInterfaces()) {
		if url := text(i, "url"); !slices.Contains(urls, url) {
			urls = append(urls, url)
		}
	}
	return urls
}

// MoveLinks changes every other URL that a client may fetch: an icon's, a token
// endpoint's, a signature's jku, and whatever else has a name that ends in "url".
func (c *Card) MoveLinks(move Move) error {
	for _, m := range c.members {
		if slices.Contains(interfaceMembers, m.Name) {
			continue
		}
		value, changed, err := moveLinks(m.Name, m.Value, move)
		if err != nil {
			return invalidCard(err)
		} else if changed && m.Name == "signatures" {
			c.set(m.Name, nil)
		} else if changed {
			c.set(m.Name, value)
		}
	}
	for _, signature := range objects(c.members, "signatures") {
		protected, _ := b64.Decode(text(signature, "protected"))
		_, errHeader := jsonbody.Parse(protected)
		if _, changed, err := moveLinks("", protected, move); errHeader != nil || err != nil || changed {
			c.set("signatures", nil)
		}
	}
	return nil
}

// moveLinks returns nil for a value to leave out.
func moveLinks(name string, value jsonbody.Raw, move Move) (_ jsonbody.Raw, changed bool, err error) {
	isLink := name == "jku" || strings.HasSuffix(strings.ToLower(name), "url")
	switch kind := value.Kind(); {
	case kind == '"' && isLink:
		url := text(jsonbody.Object{{Name: name, Value: value}}, name)
		if to := move(url); url != "" && to == "" {
			return nil, true, nil
		} else if url != "" && to != url {
			return jsonbody.Quote(to), true, nil
		}
	case kind == '[':
		// JavaScript reads a list of one URL as that URL, so the name goes along.
		var kept []jsonbody.Raw
		for _, element := range elements(value) {
			element, differs, err := moveLinks(name, element, move)
			if changed = changed || differs; err != nil {
				return nil, false, err
			} else if element != nil {
				kept = append(kept, element)
			}
		}
		if changed {
			return join(kept), true, nil
		}
	case kind == '{' && name != "scopes": // whose names are the agent's own, and values prose
		return moveMemberLinks(value, move)
	}
	return value, false, nil
}

func moveMemberLinks(value jsonbody.Raw, move Move) (_ jsonbody.Raw, changed bool, err error) {
	members, err := jsonbody.Members(value)
	if err != nil {
		return nil, false, err
	}
	var kept jsonbody.Object
	for _, m := range members {
		moved, differs, err := moveLinks(m.Name, m.Value, move)
		if changed = changed || differs; err != nil {
			return nil, false, err
		} else if moved != nil {
			kept = append(kept, jsonbody.Member{Name: m.Name, Value: moved})
		}
	}
	return kept.Raw(), changed, nil
}
