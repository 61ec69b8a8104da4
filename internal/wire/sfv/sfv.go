// Package sfv reads HTTP header fields that are Dictionaries of structured
// field values (RFC 9651). Start with [Parse].
//
// A value is kept as its canonical text, which is what RFC 9421 signs and nearly always
// what was sent. Parsing therefore copies little, and serialising only joins strings.
package sfv

import (
	"encoding/base64"
	"strconv"
	"strings"
)

// A Value is a bare item in its canonical form. Its first byte tells its type.
type Value string

// True is the value of a key that has none.
const True Value = "?1"

// Text returns a String's content.
func (v Value) Text() (string, bool) {
	if !strings.HasPrefix(string(v), `"`) {
		return "", false
	}
	if content := string(v[1 : len(v)-1]); !strings.Contains(content, `\`) {
		return content, true
	}
	content, err := strconv.Unquote(string(v)) // Go has the same two escapes
	return content, err == nil
}

// Token returns a Token.
func (v Value) Token() (string, bool) {
	if v == "" || !is(v[0], tokenStart) {
		return "", false
	}
	return string(v), true
}

// Integer returns an Integer.
func (v Value) Integer() (int64, bool) {
	n, err := strconv.ParseInt(string(v), 10, 64)
	return n, err == nil
}

// IsNumber reports whether v is an Integer or a Decimal.
func (v Value) IsNumber() bool { return v != "" && (v[0] == '-' || is(v[0], digit)) }

// Bytes returns a Byte Sequence's content.
func (v Value) Bytes() ([]byte, bool) {
	if !strings.HasPrefix(string(v), ":") {
		return nil, false
	}
	content, err := base64.StdEncoding.DecodeString(string(v[1 : len(v)-1]))
	return content, err == nil
}

// A Param is one parameter.
type Param struct {
	Key   string
	Value Value
}

// Params are in the order in which their keys first came.
type Params []Param

// Get returns the value under key, or "".
func (params Params) Get(key string) Value {
	for _, p := range params {
		if p.Key == key {
			return p.Value
		}
	}
	return ""
}

// Append appends the canonical form, with a semicolon before each.
func (params Params) Append(b []byte) []byte {
	for _, p := range params {
		b = append(append(b, ';'), p.Key...)
		if p.Value != True {
			b = append(append(b, '='), p.Value...)
		}
	}
	return b
}

// An Item has a Value, or else is an Inner List, whose List is not nil.
type Item struct {
	Value  Value
	List   []Item
	Params Params
}

// Append appends the canonical form.
func (item Item) Append(b []byte) []byte {
	b = append(b, item.Value...)
	if item.List != nil {
		b = append(b, '(')
		for i, inner := range item.List {
			if i > 0 {
				b = append(b, ' ')
			}
			b = inner.Append(b)
		}
		b = append(b, ')')
	}
	return item.Params.Append(b)
}

// A Member is one member of a Dictionary.
type Member struct {
	Key string
	Item
}

// A Dictionary has each key once.
type Dictionary []Member

// Get returns the member under key, or the zero Item.
func (d Dictionary) Get(key string) (Item, bool) {
	for _, m := range d {
		if m.Key == key {
			return m.Item, true
		}
	}
	return Item{}, false
}

// IsKey reports whether s can be the key of a member or a parameter.
func IsKey(s string) bool {
	p := parser{rest: s}
	p.key()
	return p.err == nil && p.rest == ""
}
