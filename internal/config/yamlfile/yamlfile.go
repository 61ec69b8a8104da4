// Package yamlfile decodes YAML that a person wrote, and says on which line it
// is wrong. Start with [Decode].
//
// Struct fields are named by their yaml tags. An unknown key is an error that
// names the nearest known one, and a single value may stand for a list of one.
//
// A key without a value keeps its default. Where the default is the weaker
// choice, tag the field `blank:"refuse"`: a template whose variable was not set
// must not switch a guard off.
package yamlfile

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"
)

// maxNodes bounds the values decoded, which aliases can multiply.
const maxNodes = 1 << 20

// A Checker is a struct that validates itself once it is decoded. Its error is
// given the struct's line, or with [At] the line of one key.
type Checker interface{ Check() error }

// An Error is a fault at a line.
type Error struct {
	Line int
	Err  error
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *Error) Unwrap() error { return e.Err }

type keyError struct {
	key string
	err error
}

func (e *keyError) Error() string { return e.key + ": " + e.err.Error() }

// At attributes err to a key, so that the error gets the line of that key. It returns nil for nil.
func At(key string, err error) error {
	if err == nil {
		return nil
	}
	return &keyError{key, err}
}

// Decode fills the struct that v points to. Absent keys keep their values.
func Decode(text []byte, v any) error {
	file, err := parse(text)
	if err != nil {
		return err
	}
	d := decoder{anchors: map[string]ast.Node{}}
	seen := false
	for _, doc := range file.Docs {
		if doc.Body == nil || doc.Body.Type() == ast.DirectiveType {
			continue
		}
		if seen {
			return errorAt(doc.Body, errors.New("a second YAML document; remove the --- before it"))
		}
		seen = true
		if err := d.value(doc.Body, reflect.ValueOf(v).Elem()); err != nil {
			return err
		}
	}
	return nil
}

// IsEmpty reports whether text sets nothing: it has only comments, document markers, null or {}.
func IsEmpty(text []byte) bool {
	file, err := parse(text)
	return err == nil && !slices.ContainsFunc(file.Docs, func(doc *ast.DocumentNode) bool {
		switch body := doc.Body.(type) {
		case nil, *ast.NullNode, *ast.DirectiveNode:
			return false
		case *ast.MappingNode:
			return len(body.Values) > 0
		}
		return true
	})
}

type decoder struct {
	anchors map[string]ast.Node
	nodes   int
}

func errorAt(node ast.Node, err error) error {
	if _, placed := errors.AsType[*Error](err); placed || err == nil {
		return err
	}
	return &Error{node.GetToken().Position.Line, err}
}

func (d *decoder) value(node ast.Node, v reflect.Value) error {
	d.nodes++
	if d.nodes > maxNodes {
		return fmt.Errorf("more than %d values", maxNodes)
	}
	switch n := node.(type) {
	case nil, *ast.NullNode:
		// A list whose items are all commented out is empty, not absent: absent may mean all.
		if v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		}
		return nil
	case *ast.AnchorNode:
		// Defined only afterwards, so that an anchor cannot contain itself.
		name := n.Name.GetToken().Value
		delete(d.anchors, name)
		err := d.value(n.Value, v)
		d.anchors[name] = n.Value
		return err
	case *ast.AliasNode:
		name := n.Value.GetToken().Value
		target, ok := d.anchors[name]
		if !ok {
			return errors.New("an unknown alias; put a value that begins with * in quotes")
		}
		delete(d.anchors, name)
		defer func() { d.anchors[name] = target }()
		return d.value(target, v)
	}
	text, isScalar := scalar(node)
	if u, ok := v.Addr().Interface().(encoding.TextUnmarshaler); ok && isScalar {
		return u.UnmarshalText([]byte(text))
	}
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return d.value(node, v.Elem())
	case reflect.Slice:
		return d.list(node, v)
	case reflect.Struct, reflect.Map:
		return d.mapping(node, v)
	}
	if !isScalar {
		return errors.New("expected a single value")
	}
	return setScalar(text, v)
}

func scalar(node ast.Node) (text string, ok bool) {
	switch n := node.(type) {
	case *ast.LiteralNode:
		return n.Value.Value, true
	case *ast.StringNode:
		if n.Token.Type == token.StringType {
			return trimCurlyQuotes(n.Value), true
		}
		return n.Value, true
	case *ast.IntegerNode, *ast.FloatNode, *ast.BoolNode:
		return n.GetToken().Value, true
	}
	return "", false
}

// trimCurlyQuotes removes the quotes that a word processor has made typographic.
func trimCurlyQuotes(text string) string {
	for _, pair := range [][2]string{{"“", "”"}, {"‘", "’"}} {
		if inner, ok := strings.CutPrefix(text, pair[0]); ok && strings.HasSuffix(inner, pair[1]) {
			return strings.TrimSuffix(inner, pair[1])
		}
	}
	return text
}

func setScalar(text string, v reflect.Value) error {
	switch v.Kind() {
	case reflect.String:
		v.SetString(text)
	case reflect.Bool:
		switch strings.ToLower(text) {
		case "true", "yes", "on":
			v.SetBool(true)
		case "false", "no", "off":
			v.SetBool(false)
		default:
			return fmt.Errorf("%.64q is neither true nor false", text)
		}
	default:
		n, err := strconv.ParseInt(text, 10, v.Type().Bits())
		if err != nil {
			return fmt.Errorf("%.64q is not a whole number", text)
		}
		v.SetInt(n)
	}
	return nil
}

func (d *decoder) list(node ast.Node, v reflect.Value) error {
	items := []ast.Node{node}
	if sequence, ok := node.(*ast.SequenceNode); ok {
		items = sequence.Values
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if d.resolve(item) == nil { // it would become a zero value that nothing has checked
			return errorAt(node, errors.New("a list has an empty item"))
		}
		if err := d.value(item, v.Index(i)); err != nil {
			return errorAt(item, err)
		}
	}
	return nil
}

// resolve looks through anchors and aliases. It returns nil for null.
func (d *decoder) resolve(node ast.Node) ast.Node {
	for range maxDepth {
		switch n := node.(type) {
		case nil, *ast.NullNode:
			return nil
		case *ast.AnchorNode:
			node = n.Value
		case *ast.AliasNode:
			target, known := d.anchors[n.Value.GetToken().Value]
			if !known {
				return node
			}
			node = target
		default:
			return node
		}
	}
	return nil
}

func (d *decoder) isBlank(node ast.Node) bool {
	node = d.resolve(node)
	text, isScalar := scalar(node)
	return node == nil || isScalar && strings.TrimSpace(text) == ""
}

func (d *decoder) mapping(node ast.Node, v reflect.Value) error {
	mapping, ok := node.(ast.MapNode)
	if !ok {
		return errorAt(node, errors.New("expected keys with values, such as `key: value`"))
	}
	lines := map[string]ast.Node{}
	for pair := mapping.MapRange(); pair.Next(); {
		key, ok := scalar(pair.Key())
		if !ok {
			return errorAt(pair.Key(), errors.New("a key is a plain name; merging with << is not supported"))
		}
		if lines[key] != nil {
			return errorAt(pair.Key(), fmt.Errorf("%.64q appears twice", key))
		}
		lines[key] = pair.Key()
		if err := d.member(key, pair.Value(), v); err != nil {
			return errorAt(pair.Key(), err)
		}
	}
	checker, ok := v.Addr().Interface().(Checker)
	if !ok {
		return nil
	}
	err := checker.Check()
	if blamed, ok := errors.AsType[*keyError](err); ok && lines[blamed.key] != nil {
		node = lines[blamed.key]
	}
	return errorAt(node, err)
}

func (d *decoder) member(key string, node ast.Node, v reflect.Value) error {
	var target reflect.Value
	if v.Kind() == reflect.Map {
		target = reflect.New(v.Type().Elem()).Elem()
		if v.IsNil() {
			v.Set(reflect.MakeMap(v.Type()))
		}
		defer v.SetMapIndex(reflect.ValueOf(key), target)
	} else if f, known := field(v.Type(), key); !known {
		return unknownKey(key, v.Type())
	} else if f.Tag.Get("blank") == "refuse" && d.isBlank(node) {
		return At(key, errors.New("the value is blank; write one, or remove the key to get the default"))
	} else {
		target = v.FieldByIndex(f.Index)
	}
	err := d.value(node, target)
	if _, placed := errors.AsType[*Error](err); placed {
		return err
	}
	return At(key, err)
}
