package aitp

import (
	"cmp"
	"encoding"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

// Read is [Decode] with AITP's usual error codes. An unknown member gives
// UNKNOWN_FIELD, and any other fault gives code. The error's text begins with what.
func Read(data []byte, v any, what string, code fault.Code) error {
	unknown, invalid := Decode(data, v)
	if unknown != nil {
		return fault.UnknownField.Errorf("%s: %w", what, unknown)
	}
	if invalid != nil {
		return code.Errorf("%s: %w", what, invalid)
	}
	return nil
}

// Decode fills the struct that v points to, and uses it as the schema. A member is
// required unless its tag says omitzero, and may never be null. An unknown member
// is reported apart from other faults, because AITP has a code for it.
func Decode(data []byte, v any) (unknown, invalid error) {
	var tree any
	if err := strictjson.Unmarshal(data, &tree); err != nil {
		return nil, err
	}
	var s shape
	s.value(tree, reflect.TypeOf(v), "")
	if s.invalid != nil {
		return s.unknown, s.invalid
	}
	return s.unknown, strictjson.Unmarshal(data, v)
}

// A shape collects the faults that a JSON decoder ignores, and keeps the first of each kind.
type shape struct{ unknown, invalid error }

var textUnmarshaler = reflect.TypeFor[encoding.TextUnmarshaler]()

func (s *shape) value(value any, t reflect.Type, path string) {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch value := value.(type) {
	case nil:
		s.invalid = cmp.Or(s.invalid, fmt.Errorf("%s is null", cmp.Or(path, "the document")))
	case []any:
		if t.Kind() == reflect.Slice {
			for _, element := range value {
				s.value(element, t.Elem(), path+"/*")
			}
		}
	case map[string]any:
		if t.Kind() == reflect.Struct && !reflect.PointerTo(t).Implements(textUnmarshaler) {
			s.object(value, t, path)
		}
	}
}

// A declared member is a field of a struct, as its tag has it.
type declared struct {
	name     string
	optional bool
	kind     reflect.Type
}

var schemas = cache.New[reflect.Type, []declared](256)

func schemaOf(t reflect.Type) []declared {
	schema, known := schemas.Get(t)
	if known {
		return schema
	}
	for _, field := range reflect.VisibleFields(t) {
		if name, optional := strings.CutSuffix(field.Tag.Get("json"), ",omitzero"); !field.Anonymous {
			schema = append(schema, declared{name, optional, field.Type})
		}
	}
	schemas.Put(t, schema)
	return schema
}

func (s *shape) object(members map[string]any, t reflect.Type, path string) {
	for _, d := range schemaOf(t) {
		if member, ok := members[d.name]; ok {
			s.value(member, d.kind, path+"/"+d.name)
			delete(members, d.name)
		} else if !d.optional && s.invalid == nil {
			s.invalid = fmt.Errorf("%s/%s is missing", path, d.name)
		}
	}
	if len(members) > 0 && s.unknown == nil {
		s.unknown = fmt.Errorf("unknown member %.64q", path+"/"+slices.Min(slices.Collect(maps.Keys(members))))
	}
}
