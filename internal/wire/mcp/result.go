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
