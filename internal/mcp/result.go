package mcp

import (
	"bytes"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/jsonbody"
)

const cacheScope = "cacheScope"

var private = jsonbody.Quote("private")

// escapedLetters has the start of each escape that can stand for a letter of a member's name.
var escapedLetters = []string{`\u004`, `\u005`, `\u006`, `\u007`}

// mayHaveMember spares most messages from being parsed.
func mayHaveMember(message []byte, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return bytes.Contains(message, []byte(`"`+name+`"`)) }) ||
		slices.ContainsFunc(escapedLetters, func(escape string) bool { return bytes.Contains(message, []byte(escape)) })
}

// editResult passes the result of a server's message through edit, if the
// message may have a member with one of the names. If edit returns nil, the
// message comes back as it is.
func editResult(message []byte, names []string, edit func(result jsonbody.Object) (jsonbody.Object, error)) ([]byte, error) {
	if !mayHaveMember(message, names...) {
		return message, nil
	}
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
//
// It reads as leniently as a client does, since a resource may hold any text.
func MarkPrivate(message []byte) []byte {
	if !mayHaveMember(message, cacheScope) {
		return message
	}
	var marked []byte
	copied := 0
	dec := jsontext.NewDecoder(bytes.NewBuffer(message), jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true))
	eachMember(dec, "result", func() {
		eachMember(dec, cacheScope, func() {
			if value, err := dec.ReadValue(); err == nil {
				end := int(dec.InputOffset())
				marked, copied = append(append(marked, message[copied:end-len(value)]...), private...), end
			}
		})
	})
	if marked == nil {
		return message
	}
	return append(marked, message[copied:]...)
}

// eachMember consumes the decoder's next value. If that is an object, it calls
// consume for the value of each member of that name.
func eachMember(dec *jsontext.Decoder, name string, consume func()) {
	if dec.PeekKind() != '{' {
		_ = dec.SkipValue() // an error also ends the caller's loop
		return
	}
	for _, err := dec.ReadToken(); err == nil; {
		var token jsontext.Token
		if token, err = dec.ReadToken(); err != nil || token.Kind() != '"' {
			return
		} else if token.String() == name {
			consume()
		} else {
			err = dec.SkipValue()
		}
	}
}
