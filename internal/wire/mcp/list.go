package mcp

import "github.com/parley-agents/parley/internal/wire/jsonbody"

// A list is a member of a result, whose elements are named by their key.
type list struct {
	member, key string
	kind        Kind
}

var lists = []list{
	{"tools", "name", Tool},
	{"prompts", "name", Prompt},
	{"resources", "uri", Resource},
	{"resourceTemplates", "uriTemplate", Resource},
}

var listMembers = []string{"tools", "prompts", "resources", "resourceTemplates"}

// FilterLists returns a server's message without the items that usable rejects. It recognises a list by its
// shape, because an answer may arrive on another stream than its request. Other messages are unchanged.
func FilterLists(message []byte, usable func(Item) bool) ([]byte, error) {
	if !mayHaveMember(message, listMembers...) {
		return message, nil
	}
	return editResult(message, func(result jsonbody.Object) (jsonbody.Object, error) {
		found := false
		for _, l := range lists {
			items, err := result.Get(l.member)
			if err == nil && items.Kind() == '[' {
				items, _, err = jsonbody.Filter(items, func(element jsonbody.Raw) bool { return usable(l.item(element)) })
				result, found = result.With(l.member, items), true
			}
			if err != nil {
				return nil, unreadableResult(err)
			}
		}
		if !found {
			return nil, nil
		}
		// A shared cache would show one caller's list to another.
		return result.With(cacheScope, private), nil
	})
}

// item returns the item that an element describes. An unreadable element has no name, and so no capability.
func (l list) item(element jsonbody.Raw) Item {
	members, _ := jsonbody.Members(element)
	name, _ := members.Text(l.key)
	return Item{l.kind, name}
}
