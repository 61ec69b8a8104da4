// Package strictjson reads only unambiguous JSON, and writes RFC 8785. Start with [Unmarshal] and [Marshal].
//
// It rejects duplicate names, invalid UTF-8, lone surrogates, numbers beyond a float64 and deep nesting, and
// matches names case-sensitively. So a verifier and the program behind it cannot read a document differently.
package strictjson

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/base/fault"
)

// MaxDepth bounds the nesting of a protocol document.
const MaxDepth = 64

// Raw is a JSON value kept as it was received.
type Raw = jsontext.Value

// Check reports why data is not exactly one unambiguous value, nested no
// deeper than maxDepth.
func Check(data []byte, maxDepth int) error { return unmarshal(data, new(skipped), maxDepth) }

func unmarshal(data []byte, v any, maxDepth int, options ...json.Options) error {
	if err := checkBounds(data, maxDepth); err != nil {
		return err
	}
	return json.Unmarshal(data, v, options...)
}

// skipped takes any value, which the decoder checks as it goes by.
type skipped struct{}

func (*skipped) UnmarshalJSONFrom(dec *jsontext.Decoder) error { return dec.SkipValue() }

// checkBounds finds the faults that a decoder lets pass, and leaves syntax to it.
func checkBounds(data []byte, maxDepth int) error {
	for depth := 0; len(data) > 0; {
		length := 1
		switch c := data[0]; {
		case c == '"':
			length = stringLength(data)
		case c == '[' || c == '{':
			depth++
			if depth > maxDepth {
				return fault.Limitf("JSON is nested deeper than %d", maxDepth)
			}
		case c == ']' || c == '}':
			depth--
		case '0' <= c && c <= '9':
			length = len(data) - len(bytes.TrimLeft(data, "0123456789.eE+-"))
			// Canonicalising would turn 1e999 into the largest float, and sign that.
			if _, err := strconv.ParseFloat(string(data[:length]), 64); errors.Is(err, strconv.ErrRange) {
				return errors.New("a JSON number is out of range")
			}
		}
		data = data[length:]
	}
	return nil
}

// stringLength measures the string that data begins with: it ends at a quote
// that follows an even number of backslashes.
func stringLength(data []byte) int {
	for length := 1; ; {
		quote := bytes.IndexByte(data[length:], '"')
		if quote < 0 {
			return len(data)
		}
		before := data[length : length+quote]
		length += quote + 1
		if (len(before)-len(bytes.TrimRight(before, `\`)))%2 == 0 {
			return length
		}
	}
}

// Unmarshal decodes data into v, ignoring members that v does not declare.
func Unmarshal(data []byte, v any) error { return unmarshal(data, v, MaxDepth) }

// UnmarshalClosed is Unmarshal, but refuses members that v does not declare.
func UnmarshalClosed(data []byte, v any) error {
	return unmarshal(data, v, MaxDepth, json.RejectUnknownMembers(true))
}

// Reword rewrites an error about an unknown or mistyped member in JSON's terms, without our Go types.
func Reword(err error) error {
	e, ok := errors.AsType[*json.SemanticError](err)
	if !ok || e.GoType == nil || e.JSONPointer == "" {
		return err
	}
	member := strings.TrimPrefix(string(e.JSONPointer), "/")
	if errors.Is(err, json.ErrUnknownName) {
		return fmt.Errorf("the member %.64q is unknown", member)
	}
	if want := kinds[e.GoType.Kind()]; want != "" && e.Err == nil {
		return fmt.Errorf("the member %.64q must be %s", member, want)
	}
	return err
}

var kinds = map[reflect.Kind]string{
	reflect.String: "a string", reflect.Bool: "true or false", reflect.Slice: "an array",
	reflect.Int: "a whole number", reflect.Int64: "a whole number", reflect.Map: "an object",
}

// Marshal encodes v in the canonical form of RFC 8785.
func Marshal(v any) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return canonicalize(data)
}

// Canonical returns the RFC 8785 form of data, which it leaves unchanged.
func Canonical(data []byte) ([]byte, error) { return canonicalize(bytes.Clone(data)) }

func canonicalize(value Raw) ([]byte, error) {
	if err := checkBounds(value, MaxDepth); err != nil {
		return nil, err
	}
	if err := value.Canonicalize(); err != nil {
		return nil, err
	}
	return value, nil
}

// CanonicalWithout returns the RFC 8785 form of an object without the named members. That is the signing
// input of a document that holds its own signature. It works on the received text, so unknown members stay signed.
func CanonicalWithout(object []byte, names ...string) ([]byte, error) {
	data, err := Canonical(object)
	if err != nil {
		return nil, err
	} else if data[0] != '{' {
		return nil, errors.New("not a JSON object")
	}
	kept, dec := append(make([]byte, 0, len(data)), '{'), jsontext.NewDecoder(bytes.NewBuffer(data))
	start := len("{")
	err = EachMember(dec, func(name string) error {
		err := dec.SkipValue()
		end := int(dec.InputOffset())
		if err == nil && !slices.Contains(names, name) {
			kept = append(append(kept, data[start:end]...), ',')
		}
		start = end + len(",")
		return err
	})
	return append(bytes.TrimSuffix(kept, []byte(",")), '}'), err
}

// EachMember reads an object from dec, and calls consume with each name. consume must read the member's value.
func EachMember(dec *jsontext.Decoder, consume func(name string) error) error {
	if token, err := dec.ReadToken(); err != nil || token.Kind() != '{' {
		return cmp.Or(err, errors.New("the value is not an object"))
	}
	for {
		token, err := dec.ReadToken()
		if err != nil || token.Kind() == '}' {
			return err
		}
		if err := consume(token.String()); err != nil {
			return err
		}
	}
}
