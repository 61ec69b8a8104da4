package mcp

import (
	"bytes"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

const cacheScope = "cacheScope"

var private = jsonbody.Quote("private")

// escapedLetters has the start of each escape that can stand for a letter of a member's name.
var escapedLetters = []string{`\u004`, `\u005`, `\u006`, `\u007`}

// mayHaveMember is a quick test for a member with one of the names, so that most messages need no parsing.
func mayHaveMember(message []byte, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return bytes.Contains(message, []byte(`"`+name+`"`)) }) ||
		slices.ContainsFunc(escapedLetters, func(escape string) bool { return bytes.Contains(message, []byte(escape)) })
}

// editResult passes the result of a server's message through edit. If edit
// returns nil, the message comes back as it is.
func editResult(message []byte, edit func(result jsonbody.Object) (jsonbody.Object, error)) ([]byte, error) {
	members, err := jsonbody.Parse(message)
	if err != nil {
		return nil, unreadableResult(err)
	}
	result, err := members.Object("result")
	if err != nil {
		return nil, unreadableResult(err)
	}
	if result, err = edit(result); err != nil {
		return nil, err
	} else if result == nil {
		return message, nil
	}
	return members.With("result", result.Raw()).Raw(), nil
}

func unreadableResult(err error) error {
	if err == nil {
		return nil
	}
	return fault.ReplyUnreadable.Errorf("what may be a list or a task cannot be read: %w", err)
}

// MarkPrivate returns a server's message with the cacheScope of its result, if
// it has one, set to private. The server does not know that we check its
// callers, and a shared cache would give the result to those that we refuse.
func MarkPrivate(message []byte) []byte {
	if !mayHaveMember(message, cacheScope) {
		return message
	}
	var marked []byte
	copied := 0
	eachResultMember(message, func(name string, start, end int) {
		if name == cacheScope {
			marked, copied = append(append(marked, message[copied:start]...), private...), end
		}
	})
	if marked == nil {
		return message
	}
	return append(marked, message[copied:]...)
}

// resultLacks reports whether a message is surely without a member of any of the
// names in its result, however the name is spelt.
func resultLacks(message []byte, names ...string) bool {
	found := false
	whole := eachResultMember(message, func(name string, _, _ int) {
		found = found || slices.ContainsFunc(names, func(wanted string) bool { return jsonbody.Alike(name, wanted) })
	})
	return whole && !found
}

// eachResultMember calls visit with each member of a message's result, and the
// place of its value. It reports whether it read the whole message. It reads as
// leniently as a client does, since a result may hold any text.
func eachResultMember(message []byte, visit func(name string, start, end int)) (whole bool) {
	dec := jsontext.NewDecoder(bytes.NewBuffer(message), jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true))
	err := strictjson.EachMember(dec, func(name string) error {
		if name != "result" || dec.PeekKind() != '{' {
			return dec.SkipValue()
		}
		return strictjson.EachMember(dec, func(name string) error {
			value, err := dec.ReadValue()
			if end := int(dec.InputOffset()); err == nil {
				visit(name, end-len(value), end)
			}
			return err
		})
	})
	return err == nil && len(bytes.TrimSpace(message[dec.InputOffset():])) == 0
}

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
