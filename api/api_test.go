// Package api_test holds parley to the record of its released surface, which is
// the text files here. cli.txt is checked in cmd/parley, where the commands are.
package api_test

import (
	"flag"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/surface"
	"github.com/parley-agents/parley/localapi"
)

var update = flag.Bool("update", false, "record additions to the surface")

type facts []string

func (f *facts) add(format string, args ...any) { *f = append(*f, fmt.Sprintf(format, args...)) }

func (f *facts) check(t *testing.T, file string) {
	t.Helper()
	if err := surface.Check(file, *f, *update); err != nil {
		t.Error(err)
	}
}

func TestSurfaceOfErrors(t *testing.T) {
	var f facts
	for _, code := range fault.Codes() {
		f.add("%s, status %d", string(code), code.Status())
	}
	f.check(t, "errors.txt")
}

// The schema has exactly the keys that are loaded, as a test in docs/ holds.
func TestSurfaceOfConfig(t *testing.T) {
	text, err := os.ReadFile("../docs/parley.schema.json")
	require.NoError(t, err)
	var root schema
	require.NoError(t, yaml.Unmarshal(text, &root))
	var f facts
	f.addFields("", root)
	f.check(t, "config.txt")
}

// The OpenAPI file has exactly the routes and fields that are served, as tests in internal/control/apiserver hold.
func TestSurfaceOfSocket(t *testing.T) {
	var file struct {
		Paths      map[string]struct{ Get, Put, Post, Patch, Delete *operation }
		Components struct{ Schemas map[string]schema }
	}
	require.NoError(t, yaml.Unmarshal([]byte(localapi.OpenAPI), &file))

	var f facts
	for pattern, item := range file.Paths {
		for method, op := range map[string]*operation{"GET": item.Get, "PUT": item.Put, "POST": item.Post, "PATCH": item.Patch, "DELETE": item.Delete} {
			if op != nil {
				f.addOperation(method+" "+pattern, op)
			}
		}
	}
	for name, s := range file.Components.Schemas {
		f.addSchema("schema "+name, s)
	}
	f.check(t, "socket.txt")
}

type operation struct {
	ID         string `yaml:"operationId"`
	Right      string `yaml:"x-right"`
	Parameters []struct {
		Name, In string
		Schema   schema
	}
	Request   message `yaml:"requestBody"`
	Responses map[string]message
}

type message struct {
	Content map[string]struct{ Schema schema }
}

func (f *facts) addOperation(route string, op *operation) {
	f.add("%s, operation %s", route, op.ID)
	f.add("%s, right %s", route, op.Right)
	for _, p := range op.Parameters {
		if p.In != "path" {
			f.addSchema(route+" "+p.In+" "+p.Name, p.Schema)
		}
	}
	for media, body := range op.Request.Content {
		f.addSchema(route+" request "+media, body.Schema)
	}
	for status, response := range op.Responses {
		if len(response.Content) == 0 && status != "default" {
			f.add("%s response %s", route, status)
		}
		for media, body := range response.Content {
			f.addSchema(route+" response "+status+" "+media, body.Schema)
		}
	}
}

// A schema is the part of JSON Schema that makes a promise.
type schema struct {
	Ref        string `yaml:"$ref"`
	Type       any
	Format     string
	Default    any
	Enum       []any
	Required   []string
	Properties map[string]schema
	Items      *schema
	Values     any `yaml:"additionalProperties"`
}

func (f *facts) addSchema(at string, s schema) {
	if s.Ref != "" {
		f.add("%s, type %s", at, path.Base(s.Ref))
	}
	if s.Type != nil {
		for _, name := range strings.Fields(strings.Trim(fmt.Sprint(s.Type), "[]")) {
			f.add("%s, type %s", at, name)
		}
	}
	if s.Format != "" {
		f.add("%s, format %s", at, s.Format)
	}
	if s.Default != nil {
		f.add("%s, default %v", at, s.Default)
	}
	for _, value := range s.Enum {
		f.add("%s, value %v", at, value)
	}
	if s.Items != nil {
		f.addSchema(at+"[]", *s.Items)
	}
	if values, ok := s.Values.(map[string]any); ok {
		ref, _ := values["$ref"].(string)
		f.addSchema(at+"{}", schema{Ref: ref, Type: values["type"]})
	}
	f.addFields(at+".", s)
}

func (f *facts) addFields(prefix string, s schema) {
	for name, field := range s.Properties {
		f.addSchema(prefix+name, field)
		if slices.Contains(s.Required, name) {
			f.add("%s%s, required", prefix, name)
		} else {
			f.add("%s%s, optional", prefix, name)
		}
	}
}
