// Package jsonbody reads the JSON of an MCP or A2A message so that parley and the server behind it cannot see
// two different requests in it. Start with [Parse] and [Object].
package jsonbody

import (
	"bytes"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/base/strictjson"
)

// MaxDepth bounds the nesting of a message.
const MaxDepth = 1000

// maxMembers bounds an object that we look into.
const maxMembers = 1024

// Raw is a JSON value as it was written. Nil is an absent one.
type Raw = strictjson.Raw

// CheckHeader reports why a server might read a body as other than plain JSON in UTF-8.
func CheckHeader(h http.Header) error {
	if encoding := h["Content-Encoding"]; encoding != nil && (len(encoding) > 1 || !strings.EqualFold(encoding[0], "identity")) {
		return errors.New("the body has a Content-Encoding")
	}
	types := h["Content-Type"]
	if len(types) != 1 {
		return errors.New("the body needs one Content-Type")
	} else if types[0] == "application/json" {
		return nil
	}
	media, params, err := mime.ParseMediaType(types[0])
	if err != nil || media != "application/json" && media != "application/a2a+json" {
		return fmt.Errorf("the Content-Type %.64q is not application/json", types[0])
	}
	if charset, ok := params["charset"]; ok && !strings.EqualFold(charset, "utf-8") {
		return errors.New("the body's charset is not UTF-8")
	}
	return nil
}

// A Member is a name, unescaped, and its value.
type Member struct {
	Name  string
	Value Raw
}

// An Object is a JSON object's members, in order.
type Object []Member

// Parse reads a whole message, which is one object. The values share data's memory.
func Parse(data []byte) (Object, error) {
	if Raw(data).Kind() == '[' {
		return nil, errors.New("a batch is not supported")
	}
	if err := strictjson.Check(data, MaxDepth); err != nil {
		return nil, err
	}
	if Raw(data).Kind() != '{' {
		return nil, errors.New("the body is not a JSON object")
	}
	return Members(data)
}

// Members splits a value of a message that [Parse] has accepted. An absent or
// null value has no members.
func Members(value Raw) (o Object, err error) {
	if value == nil || value.Kind() == 'n' {
		return nil, nil
	} else if value.Kind() != '{' {
		return nil, errors.New("an object was expected")
	}
	dec := jsontext.NewDecoder(bytes.NewBuffer(value))
	err = strictjson.EachMember(dec, func(name string) error {
		if len(o) == maxMembers {
			return fmt.Errorf("an object has more than %d members", maxMembers)
		}
		read, err := dec.ReadValue()
		end := int(dec.InputOffset())
		o = append(o, Member{name, value[end-len(read) : end : end]})
		return err
	})
	if err != nil {
		return nil, err
	}
	return o, nil
}

// Alike reports whether some server treats two names as the same. Go's JSON decoder ignores case, and
// protobuf's reads task_id as taskId.
func Alike(a, b string) bool { return a == b || fold(a) == fold(b) }

func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '-' {
			return -1
		}
		return unicode.ToLower(unicode.ToUpper(r))
	}, name)
}

// Get returns the value of that name, or nil. It refuses an object in which
// another name is [Alike].
func (o Object) Get(name string) (value Raw, err error) {
	for _, m := range o {
		if m.Name == name {
			value = m.Value
		} else if Alike(m.Name, name) {
			return nil, fmt.Errorf("the member %.64q could be read as %q", m.Name, name)
		}
	}
	return value, nil
}

// Object is [Object.Get] for an object.
func (o Object) Object(name string) (Object, error) {
	value, err := o.Get(name)
	if err != nil {
		return nil, err
	}
	members, err := Members(value)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return members, nil
}

// Text is [Object.Get] for a string. An absent or null one is "".
func (o Object) Text(name string) (text string, err error) {
	value, err := o.Get(name)
	if err == nil && value != nil && json.Unmarshal(value, &text) != nil {
		err = fmt.Errorf("%s is not a string", name)
	}
	return text, err
}

// Find returns the values at a path of names, under every spelling that is
// [Alike]. Only objects are looked into.
func (o Object) Find(path ...string) (found []Raw, err error) {
	for _, m := range o {
		switch {
		case !Alike(m.Name, path[0]):
		case len(path) == 1:
			found = append(found, m.Value)
		case m.Value.Kind() == '{':
			inner, err := Members(m.Value)
			if err != nil {
				return nil, err
			}
			below, err := inner.Find(path[1:]...)
			if err != nil {
				return nil, err
			}
			found = append(found, below...)
		}
	}
	return found, nil
}

// Edit returns o with each value that [Object.Find] would find passed through
// edit. Where edit returns nil, the member is removed.
func (o Object) Edit(edit func(Raw) (Raw, error), path ...string) (edited Object, err error) {
	for _, m := range o {
		switch {
		case !Alike(m.Name, path[0]):
		case len(path) == 1:
			m.Value, err = edit(m.Value)
		case m.Value.Kind() == '{':
			var inner Object
			if inner, err = Members(m.Value); err == nil {
				inner, err = inner.Edit(edit, path[1:]...)
			}
			m.Value = inner.Raw()
		}
		if err != nil {
			return nil, err
		}
		if m.Value != nil {
			edited = append(edited, m)
		}
	}
	return edited, nil
}

// EditText adapts a function on strings for [Object.Edit]. It leaves null and "" as they are.
func EditText(edit func(string) (string, error)) func(Raw) (Raw, error) {
	return func(value Raw) (Raw, error) {
		var text string
		if json.Unmarshal(value, &text) != nil {
			text = string(value) // a server might accept a number as well
		}
		if text == "" {
			return value, nil
		}
		text, err := edit(text)
		return Quote(text), err
	}
}

// With returns o with the member set, in its old place if it had one.
func (o Object) With(name string, value Raw) Object {
	o = slices.Clone(o)
	if i := slices.IndexFunc(o, func(m Member) bool { return m.Name == name }); i >= 0 {
		o[i].Value = value
		return o
	}
	return append(o, Member{name, value})
}

// Raw writes o out. Each value stays as it was written, so no number is rounded.
func (o Object) Raw() Raw {
	out := Raw{'{'}
	for i, m := range o {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(append(out, Quote(m.Name)...), ':'), m.Value...)
	}
	return append(out, '}')
}

// Quote returns text as a JSON string.
func Quote(text string) Raw {
	quoted, _ := jsontext.AppendQuote(nil, text) // invalid UTF-8 is replaced
	return quoted
}

// Filter returns an array less the elements that keep refuses, and how many are left.
func Filter(array Raw, keep func(Raw) bool) (Raw, int, error) {
	var elements []Raw
	if err := json.Unmarshal(array, &elements); err != nil {
		return nil, 0, errors.New("an array was expected")
	}
	elements = slices.DeleteFunc(elements, func(e Raw) bool { return !keep(e) })
	kept, err := json.Marshal(elements)
	return kept, len(elements), err
}
