// Package strictjson reads JSON that has one meaning, and writes RFC 8785.
//
// Duplicate names, invalid UTF-8, lone surrogates, numbers beyond a float64
// and deep nesting are refused, and names match case-sensitively, so that a
// verifier and the program behind it cannot read one document two ways.
package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// MaxDepth bounds the nesting of a protocol document.
const MaxDepth = 64

// Raw is a JSON value kept as it was received.
type Raw = jsontext.Value

// ErrUnknownField is in the error of UnmarshalClosed for a member that the
// target does not declare.
var ErrUnknownField = json.ErrUnknownName

// Check reports why data is not exactly one unambiguous value, nested no
// deeper than maxDepth.
func Check(data []byte, maxDepth int) error {
	dec := jsontext.NewDecoder(bytes.NewBuffer(data))
	for {
		if err := checkToken(dec); err != nil {
			return err
		}
		if dec.StackDepth() > maxDepth {
			return fmt.Errorf("JSON is nested deeper than %d", maxDepth)
		}
		if dec.StackDepth() == 0 {
			break
		}
	}
	if _, err := dec.ReadToken(); !errors.Is(err, io.EOF) {
		return errors.New("text follows the JSON value")
	}
	return nil
}

func checkToken(dec *jsontext.Decoder) error {
	if dec.PeekKind() != '0' {
		_, err := dec.ReadToken()
		return err
	}
	number, err := dec.ReadValue()
	if err != nil {
		return err
	}
	// Canonicalising would turn 1e999 into the largest float, and sign that.
	if _, err := strconv.ParseFloat(string(number), 64); err != nil {
		return errors.New("a JSON number is out of range")
	}
	return nil
}

// Unmarshal decodes data into v, ignoring members that v does not declare.
func Unmarshal(data []byte, v any) error {
	if err := Check(data, MaxDepth); err != nil {
		return err
	}
	return json.Unmarshal(data, v)
}

// UnmarshalClosed is Unmarshal, but refuses members that v does not declare.
func UnmarshalClosed(data []byte, v any) error {
	if err := Check(data, MaxDepth); err != nil {
		return err
	}
	return json.Unmarshal(data, v, json.RejectUnknownMembers(true))
}

// Marshal encodes v in the canonical form of RFC 8785.
func Marshal(v any) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return Canonical(data)
}

// Canonical returns the RFC 8785 form of data, which it leaves unchanged.
func Canonical(data []byte) ([]byte, error) {
	if err := Check(data, MaxDepth); err != nil {
		return nil, err
	}
	value := Raw(bytes.Clone(data))
	if err := value.Canonicalize(); err != nil {
		return nil, err
	}
	return value, nil
}

// CanonicalWithout returns the RFC 8785 form of an object less the named
// members: the signing input of a document that holds its own signature. It
// works on the received text, so members unknown to us stay signed.
func CanonicalWithout(object []byte, names ...string) ([]byte, error) {
	var members map[string]Raw
	if err := Unmarshal(object, &members); err != nil {
		return nil, err
	}
	if members == nil {
		return nil, errors.New("not a JSON object")
	}
	for _, name := range names {
		delete(members, name)
	}
	return Marshal(members)
}
