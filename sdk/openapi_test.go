package sdk_test

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

type jsonObject = map[string]any

// An apiContract holds each exchange with a daemon against the OpenAPI file.
type apiContract struct {
	t       *testing.T
	schemas *jsonschema.Compiler
	// unseen has the operations that have not yet succeeded.
	unseen, operations map[string]jsonObject
}

func newAPIContract(t *testing.T) *apiContract {
	var file jsonObject
	require.NoError(t, json.Unmarshal(must(yaml.YAMLToJSON([]byte(localapi.OpenAPI))), &file))
	// The file leaves room for new members, but today's daemon sends none that it does not list.
	for _, schema := range file["components"].(jsonObject)["schemas"].(jsonObject) {
		if schema := schema.(jsonObject); schema["properties"] != nil {
			schema["additionalProperties"] = false
		}
	}
	file["components"].(jsonObject)["schemas"].(jsonObject)["Error"].(jsonObject)["additionalProperties"] = true // RFC 9457 has more
	c := &apiContract{t: t, schemas: jsonschema.NewCompiler(), operations: map[string]jsonObject{}}
	c.schemas.AssertFormat()
	require.NoError(t, c.schemas.AddResource("urn:api", file))
	for path, item := range file["paths"].(jsonObject) {
		for method, operation := range item.(jsonObject) {
			if operation, ok := operation.(jsonObject); ok {
				c.operations[strings.ToUpper(method)+" "+path] = operation
			}
		}
	}
	c.unseen = maps.Clone(c.operations)
	return c
}

// conforms holds data against the schema that a request body or response has for its type.
func (c *apiContract) conforms(route string, described any, mediaType string, data []byte) {
	c.t.Helper()
	content, _ := described.(jsonObject)["content"].(jsonObject)
	if content == nil {
		assert.Empty(c.t, data, route)
		return
	}
	require.Contains(c.t, content, mediaType, route)
	if ref, ok := content[mediaType].(jsonObject)["schema"].(jsonObject)["$ref"].(string); ok {
		c.validate(route, ref, data)
	}
}

func (c *apiContract) validate(route, ref string, data []byte) {
	c.t.Helper()
	require.NotEmpty(c.t, data, route)
	for line := range bytes.Lines(data) {
		value := must(jsonschema.UnmarshalJSON(bytes.NewReader(line)))
		assert.NoError(c.t, must(c.schemas.Compile("urn:api"+ref)).Validate(value), route)
	}
}

// send fills the route's parameter with arg, if there is one.
func (c *apiContract) send(s *sidecar.Sidecar, route string, body []byte, arg ...string) (resp *http.Response, mediaType string, data []byte) {
	method, path, _ := strings.Cut(route, " ")
	path = strings.NewReplacer("{name}", strings.Join(arg, ""), "{id}", strings.Join(arg, "")).Replace(path)
	resp = must(s.HTTP().Do(must(http.NewRequest(method, "http://parley"+path, bytes.NewReader(body)))))
	defer resp.Body.Close()
	mediaType, _, _ = mime.ParseMediaType(resp.Header.Get("Content-Type"))
	return resp, mediaType, must(io.ReadAll(resp.Body))
}

// ok makes a request that must succeed, and returns the reply if that is one JSON object.
func (c *apiContract) ok(s *sidecar.Sidecar, route string, request jsonObject, arg ...string) (reply jsonObject) {
	c.t.Helper()
	require.Contains(c.t, c.operations, route)
	var body []byte
	if request != nil {
		body = must(json.Marshal(request))
		c.conforms(route, c.operations[route]["requestBody"], "application/json", body)
	}
	resp, mediaType, data := c.send(s, route, body, arg...)
	described := c.operations[route]["responses"].(jsonObject)[strconv.Itoa(resp.StatusCode)]
	require.NotNil(c.t, described, "%s: %s %s", route, resp.Status, data)
	c.conforms(route, described, mediaType, data)
	delete(c.unseen, route)
	_ = json.Unmarshal(data, &reply)
	return reply
}

func TestOpenAPIHoldsForEveryOperation(t *testing.T) {
	t.Parallel()
	c, agent := newAPIContract(t), sidecar.NewAgent(t)
	alice, carol := sidecar.New(t, "alice").Start(), sidecar.New(t, "carol").Start()
	bob := sidecar.New(t, "bob").Configure("routes: [{path: /open, access: open}, {path: /}]").Start("--upstream", agent.URL)
	web := sidecar.New(t, "web").Configure("aip: aip:web:agents.test/web\nservices: [{url: %q}]", agent.URL).Start()
	// A daemon that has done nothing has the empty lists, which must not be null.
	look := func(s *sidecar.Sidecar) {
		for _, path := range []string{"status", "ready", "metrics", "id", "peers", "tcts", "keys", "services", "documents", "openapi.yaml"} {
			c.ok(s, "GET /v1/"+path, nil)
		}
		c.ok(s, "POST /v1/doctor", nil)
	}
	look(carol)
	c.ok(web, "GET /v1/services", nil)

	c.ok(alice, "PUT /v1/peers/{name}", jsonObject{"aid": bob.Status.AID, "endpoints": bob.Status.Endpoints}, "bob")
	bob.Pin(alice, "--allow", "call", "--may-delegate")
	c.ok(alice, "POST /v1/peers/{name}/ping", nil, "bob")
	alice.Echo("bob/")

	request, headers := jsonObject{"method": "POST", "url": agent.URL + "/", "body": []byte("hoot")}, jsonObject{}
	for name, value := range c.ok(web, "POST /v1/sign", request)["headers"].(jsonObject) {
		headers[name] = []any{value}
	}
	request["headers"] = headers
	c.ok(bob, "POST /v1/explain", jsonObject{"request": request, "origin": agent.URL})
	c.ok(bob, "POST /v1/verify", jsonObject{"method": "GET", "url": bob.URL() + "/open"})

	scope := []string{"call"}
	compact := c.ok(alice, "POST /v1/tokens", jsonObject{"to": "bob", "scope": scope, "compact": true})["token"]
	c.ok(alice, "POST /v1/tokens/upgrade", jsonObject{"token": compact})
	own := c.ok(alice, "POST /v1/tokens", jsonObject{"scope": scope, "budget_usd": "1", "domains": []string{"birds"}})["token"]
	token := c.ok(alice, "POST /v1/tokens/delegate", jsonObject{"token": own, "to": "bob", "context": "owls"})["token"]
	c.ok(bob, "POST /v1/tokens/verify", jsonObject{"token": token, "capability": "call"})
	c.ok(alice, "POST /v1/tokens/publish", jsonObject{"token": token})
	completion, review := jsonObject{"result_hash": "sha256:" + strings.Repeat("0", 64), "cost_usd": "0.10"}, jsonObject{"verified": true}
	record := c.ok(bob, "POST /v1/tokens/complete", jsonObject{"token": token, "completion": completion})["token"]
	record = c.ok(alice, "POST /v1/tokens/countersign", jsonObject{"token": record, "review": review})["token"]
	record = c.ok(alice, "POST /v1/tokens/attest", jsonObject{"token": record, "review": review})["token"]
	c.ok(carol, "POST /v1/tokens/show", jsonObject{"token": record})
	c.ok(alice, "POST /v1/tokens/revoke", jsonObject{"token": token})

	source := c.ok(alice, "POST /v1/tcts/delegate", jsonObject{"peer": "bob", "to": carol.Status.AID, "scope": scope})["source"]
	c.ok(bob, "DELETE /v1/tcts/{id}", nil, source.(string))
	keys := c.ok(web, "POST /v1/keys", jsonObject{"after_s": 0})["keys"].([]any)
	c.ok(web, "DELETE /v1/keys/{id}", nil, keys[0].(jsonObject)["id"].(string))
	for _, s := range []*sidecar.Sidecar{alice, bob} {
		look(s)
		c.ok(s, "GET /v1/log", nil)
	}
	c.ok(carol, "POST /v1/id/rotate", jsonObject{})
	c.ok(alice, "DELETE /v1/peers/{name}", nil, "bob")
	assert.Empty(t, slices.Sorted(maps.Keys(c.unseen)), "call each operation above")

	for route, operation := range c.operations {
		if operation["requestBody"] != nil || strings.Contains(route, "{") {
			resp, mediaType, data := c.send(carol, route, []byte("["), "nobody")
			assert.Equal(t, "application/problem+json", mediaType, route)
			assert.NotEmpty(t, resp.Header.Get("Parley-Error"), route)
			c.validate(route, "#/components/schemas/Error", data)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
