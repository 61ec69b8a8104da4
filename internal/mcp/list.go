package mcp

import (
	"bytes"
	"slices"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/jsonbody"
)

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

// marks has one part of every spelling of a list's member: plain, or with a letter escaped.
var marks = [][]byte{
	[]byte(`"tools"`), []byte(`"prompts"`), []byte(`"resources"`), []byte(`"resourceTemplates"`),
	[]byte(`\u005`), []byte(`\u006`), []byte(`\u007`),
}

// FilterLists returns a server's message less the items that usable refuses. It
// knows a list by its shape, since an answer may come on another stream than its
// request. Any other message comes back as it is.
func FilterLists(message []byte, usable func(Item) bool) ([]byte, error) {
	if !slices.ContainsFunc(marks, func(mark []byte) bool { return bytes.Contains(message, mark) }) {
		return message, nil
	}
	filtered, err := filterLists(message, usable)
	if err != nil {
		return nil, fault.ReplyUnreadable.Errorf("what may be a list cannot be read: %w", err)
	}
	return filtered, nil
}

func filterLists(message []byte, usable func(Item) bool) ([]byte, error) {
	members, err := jsonbody.Parse(message)
	if err != nil {
		return nil, err
	}
	result, err := members.Object("result")
	if err != nil {
		return nil, err
	}
	found := false
	for _, l := range lists {
		items, err := result.Get(l.member)
		if err == nil && items.Kind() == '[' {
			items, _, err = jsonbody.Filter(items, func(element jsonbody.Raw) bool { return usable(l.item(element)) })
			result, found = result.With(l.member, items), true
		}
		if err != nil {
			return nil, err
		}
	}
	if !found {
		return message, nil
	}
	// A shared cache would show one caller's list to another.
	return members.With("result", result.With("cacheScope", jsonbody.Quote("private")).Raw()).Raw(), nil
}

// item gives an element that cannot be read no name, and so no capability.
func (l list) item(element jsonbody.Raw) Item {
	members, _ := jsonbody.Members(element)
	name, _ := members.Text(l.key)
	return Item{l.kind, name}
}
