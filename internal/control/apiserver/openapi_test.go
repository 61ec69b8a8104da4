package apiserver

import (
	"cmp"
	"encoding/json"
	"maps"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
)

type openAPISchema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Enum       []string
	Required   []string
	Properties map[string]openAPISchema
	Items      *openAPISchema
	Values     *openAPISchema `yaml:"additionalProperties"`
}

type openAPIFile struct {
	Paths      map[string]map[string]any
	Components struct{ Schemas map[string]openAPISchema }
}

func readOpenAPI(t *testing.T) (file openAPIFile) {
	t.Helper()
	require.NoError(t, yaml.Unmarshal([]byte(localapi.OpenAPI), &file))
	return file
}

func TestOpenAPIHasEveryRouteWithItsRight(t *testing.T) {
	served, documented := map[string]any{}, map[string]any{}
	for _, r := range new(API).routes() {
		served[r.pattern] = map[right]string{mayCall: "call", mayAdminister: "admin"}[r.needs]
	}
	for pattern, item := range readOpenAPI(t).Paths {
		for method, value := range item {
			if op, ok := value.(map[string]any); ok {
				documented[strings.ToUpper(method)+" "+pattern] = op["x-right"]
			}
		}
	}
	assert.Equal(t, served, documented)
}

func TestOpenAPIHasEveryField(t *testing.T) {
	file := readOpenAPI(t)
	var listed []string
	for _, value := range []any{
		localapi.Decision{}, localapi.Error{}, localapi.Headers{}, localapi.Identity{}, localapi.Peer{},
		localapi.PeerList{}, localapi.Path{}, localapi.Ping{}, localapi.Request{}, localapi.Status{},
		localapi.AIPKey{}, localapi.Completion{}, localapi.Documents{}, localapi.Grant{}, localapi.Hop{}, localapi.KeyList{},
		localapi.Service{}, localapi.ServiceList{},
		localapi.KeyRotation{}, localapi.Reference{}, localapi.Review{}, localapi.Revocation{}, localapi.Token{},
		localapi.SavedRequest{}, localapi.Explanation{}, localapi.Step{},
		localapi.Delegation{}, localapi.TCT{}, localapi.TCTGrant{}, localapi.TCTList{},
		localapi.Diagnosis{}, localapi.Check{}, localapi.WeakerMode{},
		localapi.Issuer{}, localapi.RootKey{}, localapi.Rotated{}, localapi.TokenAudit{}, localapi.TokenCheck{}, localapi.TokenRequest{},
	} {
		typ := reflect.TypeOf(value)
		listed = append(listed, typ.Name())
		file.check(t, typ.Name(), file.Components.Schemas[typ.Name()], typ)
	}
	// Attribution is only ever a part of Decision.
	assert.ElementsMatch(t, declaredJSONTypes(t), append(slices.Clone(listed), "Attribution"), "list each JSON type of localapi above")
	assert.ElementsMatch(t, append(listed, "Strings"), slices.Collect(maps.Keys(file.Components.Schemas)))

	// The log's lines are sent as they were written.
	type line struct {
		*audit.Entry
		Seq  uint64 `json:"seq,omitzero"`
		Prev string `json:"prev,omitzero"`
	}
	file.check(t, "audit.Entry", file.Components.Schemas["Decision"], reflect.TypeFor[line]())
	for _, ref := range regexp.MustCompile(`#/components/schemas/(\w+)`).FindAllStringSubmatch(localapi.OpenAPI, -1) {
		assert.Contains(t, file.Components.Schemas, ref[1])
	}
}

// declaredJSONTypes reads localapi's source, since reflection cannot list a package's types.
func declaredJSONTypes(t *testing.T) (names []string) {
	t.Helper()
	files, err := filepath.Glob("../../../localapi/*.go")
	require.NoError(t, err)
	declaration := regexp.MustCompile("(?m)^type ([A-Z]\\w*) struct \\{\\n(?:\\t.*\\n|\\n)*?\\t.*`json:")
	for _, file := range files {
		source, err := os.ReadFile(file)
		require.NoError(t, err)
		for _, m := range declaration.FindAllSubmatch(source, -1) {
			names = append(names, string(m[1]))
		}
	}
	return names
}

// check holds a schema against the JSON that typ is encoded as.
func (f openAPIFile) check(t *testing.T, at string, s openAPISchema, typ reflect.Type) {
	t.Helper()
	if s.Ref != "" {
		s = f.Components.Schemas[path.Base(s.Ref)]
	}
	if s.Enum != nil {
		s.Type = "string"
	}
	want := "object"
	switch kind := typ.Kind(); {
	case kind == reflect.Pointer:
		f.check(t, at, s, typ.Elem())
		return
	case kind == reflect.String, typ == reflect.TypeFor[time.Time](), typ == reflect.TypeFor[[]byte]():
		want = "string"
	case typ == reflect.TypeFor[json.RawMessage]():
	case kind == reflect.Bool:
		want = "boolean"
	case reflect.Zero(typ).CanInt(), reflect.Zero(typ).CanUint():
		want = "integer"
	case kind == reflect.Float64:
		want = "number"
	case kind == reflect.Slice:
		want = "array"
		f.check(t, at+"[]", *cmp.Or(s.Items, new(openAPISchema)), typ.Elem())
	case kind == reflect.Map:
		f.check(t, at+"{}", *cmp.Or(s.Values, new(openAPISchema)), typ.Elem())
	case kind == reflect.Struct:
		f.checkFields(t, at, s, typ)
	}
	assert.Equal(t, want, s.Type, at)
}

func (f openAPIFile) checkFields(t *testing.T, at string, s openAPISchema, typ reflect.Type) {
	t.Helper()
	var names, alwaysSent []string
	for _, field := range reflect.VisibleFields(typ) {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if field.Anonymous || !field.IsExported() || name == "-" {
			continue
		}
		name = cmp.Or(name, field.Name)
		names = append(names, name)
		if !strings.Contains(options, "omit") {
			alwaysSent = append(alwaysSent, name)
		}
		f.check(t, at+"."+name, s.Properties[name], field.Type)
	}
	assert.ElementsMatch(t, names, slices.Collect(maps.Keys(s.Properties)), at)
	assert.Subset(t, alwaysSent, s.Required, at)
}
