package docs_test

import (
	"bytes"
	"encoding"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
)

func compileSchema(t *testing.T) *jsonschema.Schema {
	schema, err := jsonschema.NewCompiler().Compile("parley.schema.json")
	require.NoError(t, err)
	return schema
}

func validate(t *testing.T, schema *jsonschema.Schema, text string) error {
	var plain any
	require.NoError(t, yaml.Unmarshal([]byte(text), &plain))
	data, err := json.Marshal(plain)
	require.NoError(t, err)
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	require.NoError(t, err)
	return schema.Validate(value)
}

func TestSchemaHasExactlyTheKeysThatAreLoaded(t *testing.T) {
	checkShape(t, "parley.yaml", compileSchema(t), reflect.TypeFor[config.Config]())
}

func checkShape(t *testing.T, at string, s *jsonschema.Schema, typ reflect.Type) {
	if typ.Kind() == reflect.Pointer {
		typ = typ.Elem()
	}
	fields := map[string]reflect.Type{}
	if typ.Kind() == reflect.Struct {
		for field := range typ.Fields() {
			if key, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); key != "" && key != "-" {
				fields[key] = field.Type
			}
		}
	}
	assert.ElementsMatch(t, slices.Collect(maps.Keys(fields)), slices.Collect(maps.Keys(s.Properties)), "the keys of %s, as loaded (A) and in parley.schema.json (B)", at)
	for key, field := range s.Properties {
		assert.NotEmpty(t, field.Description, "%s.%s", at, key)
		if fields[key] != nil {
			checkShape(t, at+"."+key, field, fields[key])
		}
	}

	want := "string"
	switch {
	case len(fields) > 0:
		want = "object"
		assert.Equal(t, false, s.AdditionalProperties, at)
	case reflect.PointerTo(typ).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
	case typ.Kind() == reflect.Map:
		want = "object"
	case typ.Kind() == reflect.Slice:
		want = "array"
		require.IsType(t, s, s.Items, at)
		checkShape(t, at+"[]", s.Items.(*jsonschema.Schema), typ.Elem())
	case typ.Kind() == reflect.Bool:
		want = "boolean"
	case reflect.Zero(typ).CanInt():
		want = "integer"
	}
	require.NotNil(t, s.Types, at)
	assert.Contains(t, s.Types.ToStrings(), want, at)
}

func TestSchemaAcceptsTheManualsConfigurations(t *testing.T) {
	schema, found := compileSchema(t), 0
	for name, text := range pages(t) {
		for _, block := range fence.FindAllStringSubmatch(text, -1) {
			if block[1] == "yaml" {
				found++
				assert.NoError(t, validate(t, schema, block[2]), name)
			}
		}
	}
	assert.NotZero(t, found)
	packaged, err := os.ReadFile("../deploy/package/parley.yaml")
	require.NoError(t, err)
	assert.NoError(t, validate(t, schema, string(packaged)))
}

func load(t *testing.T, text string) error {
	file := filepath.Join(t.TempDir(), "parley.yaml")
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	_, err := config.Load(file, config.Flags{})
	return err
}

func TestSchemaAndLoaderAgree(t *testing.T) {
	schema := compileSchema(t)
	for text, valid := range map[string]bool{
		"tls: off":                       true,
		"offers: call":                   true,
		"peers:":                         true,
		"p2p: {}":                        true,
		"limits: {body: 1048576}":        true,
		"routes: [{path: /, cost: 0.5}]": true,

		"upstraem: http://127.0.0.1:8080":      false,
		"routes: [{path: /, acces: open}]":     false,
		"routes: [{access: open}]":             false,
		"offline: perhaps":                     false,
		"listen: [127.0.0.1:8443]":             false,
		"limits: 64MiB":                        false,
		"limits: {body: 64MB}":                 false,
		"tls: none":                            false,
		"tenants: {hosts: [shop.example]}":     false,
		"routes: [{path: /, methods: {a: b}}]": false,
	} {
		assert.Equal(t, valid, validate(t, schema, text) == nil, "the schema, on %s", text)
		assert.Equal(t, valid, load(t, text) == nil, "the loader, on %s", text)
	}
}

// The loader's refusal of the value "x" lists those that it takes.
func TestSchemaOffersTheLoadersChoices(t *testing.T) {
	schema := compileSchema(t)
	for at, text := range map[string]string{
		"http3":                        "http3: x",
		"minimum_policy_profile":       "minimum_policy_profile: x",
		"attribution.anonymous_writes": "attribution: {anonymous_writes: x}",
		"attribution.min_tier":         "attribution: {min_tier: x}",
		"forward_auth.proxy":           "forward_auth: {proxy: x}",
		"routes.access":                "routes: [{path: /, access: x}]",
		"routes.protocol":              "routes: [{path: /, protocol: x}]",
		"routes.min_tier":              "routes: [{path: /, min_tier: x}]",
		"routes.anonymous_writes":      "routes: [{path: /, anonymous_writes: x}]",
		"services.sign":                "services: [{url: 'https://a.example', sign: x}]",
		"services.dialect":             "services: [{url: 'https://a.example', dialect: x}]",
		"tenants.keys.status":          "tenants: {keys: [{tenantId: a, keyId: k, status: x, publicKeyBase64: O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik=}]}",
	} {
		s := schema
		for key := range strings.SplitSeq(at, ".") {
			s = s.Properties[key]
			if item, ok := s.Items.(*jsonschema.Schema); ok {
				s = item
			}
		}
		err := load(t, text)
		require.Error(t, err, at)
		_, choices, _ := strings.Cut(err.Error(), "is not one of: ")
		assert.ElementsMatch(t, strings.Split(choices, ", "), s.Enum.Values, "%s: %v", at, err)
	}
}
