package a2a

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// TokenMember is the name under which metadata holds an AIP token.
const TokenMember = "aip_token"

// maxNamed bounds the tasks and tokens of one request.
const maxNamed = 256

// A role is what a member's value means to a server.
type role int

const (
	plain role = iota
	// freeForm content is the agents' own, and names no task to a server.
	freeForm
	taskID
	taskIDs
	contextID
	// resourceName is tasks/ID/..., in 0.3's REST binding.
	resourceName
	aipToken
)

var roles = []struct {
	name string
	role role
}{
	{TokenMember, aipToken}, {"taskId", taskID}, {"referenceTaskIds", taskIDs},
	{"contextId", contextID}, {"name", resourceName}, {"parent", resourceName},
}

// roleOf reads a name in any spelling. Within free-form content only a token counts.
func roleOf(name string, isFree bool) role {
	if isFree && !jsonbody.Alike(name, TokenMember) || name == "metadata" || name == "parts" || name == "content" {
		return freeForm
	}
	for _, known := range roles {
		if jsonbody.Alike(name, known.name) {
			return known.role
		}
	}
	return plain
}

func (r *Request) readParams(body []byte) error {
	metadata, err := r.params.Object("metadata")
	if err != nil {
		return err
	}
	r.Token, err = metadata.Text(TokenMember)
	if err != nil || len(body) == 0 {
		return err
	}
	return r.walk(jsontext.NewDecoder(bytes.NewBuffer(body)), plain)
}

// walk visits the next value and all in it, since versions and SDKs spell and nest
// the members that name a task in many ways. [jsonbody.Parse] has bounded the depth.
//
// An id must be a string: JavaScript servers make "7" of 7.0, and "a,b" of ["a","b"].
func (r *Request) walk(dec *jsontext.Decoder, is role) error {
	token, err := dec.ReadToken()
	switch kind, isData := token.Kind(), is == plain || is == freeForm; {
	case err != nil:
		return err
	case kind == '[' && is == taskIDs:
		return r.walkArray(dec, taskID)
	case kind == '[' && isData:
		return r.walkArray(dec, is)
	case kind == '{' && isData:
		return r.walkObject(dec, is == freeForm)
	case kind == 'n' || isData:
		return nil
	case kind == '"' && is != taskIDs:
		return r.note(is, token.String())
	}
	return fmt.Errorf("the id or token at %.64q has the wrong type", dec.StackPointer())
}

func (r *Request) walkArray(dec *jsontext.Decoder, elements role) error {
	for dec.PeekKind() != ']' {
		if err := r.walk(dec, elements); err != nil {
			return err
		}
	}
	_, err := dec.ReadToken()
	return err
}

func (r *Request) walkObject(dec *jsontext.Decoder, isFree bool) error {
	for {
		name, err := dec.ReadToken()
		if err != nil || name.Kind() == '}' {
			return err
		}
		if err := r.walk(dec, roleOf(name.String(), isFree)); err != nil {
			return err
		}
	}
}

// note keeps a value that names a task, a context or a token.
func (r *Request) note(is role, value string) error {
	switch {
	case value == "":
	case is == taskID, is == taskIDs:
		r.Tasks = append(r.Tasks, value)
	case is == contextID && r.Context != "" && r.Context != value:
		return errors.New("the request names two contexts")
	case is == contextID:
		r.Context = value
	case is == aipToken && value != r.Token:
		r.OtherTokens = append(r.OtherTokens, value)
	case is == resourceName:
		if _, rest, ok := strings.Cut(value, "tasks/"); ok {
			id, _, _ := strings.Cut(rest, "/")
			r.Tasks = append(r.Tasks, id)
		}
	}
	if len(r.Tasks)+len(r.OtherTokens) > maxNamed {
		return fmt.Errorf("the request names more than %d tasks and tokens", maxNamed)
	}
	return nil
}

// WithToken returns the request's body with token as its metadata.aip_token,
// and in place of every copy of parent, the token that it derives from.
func (r *Request) WithToken(token, parent string) []byte {
	metadata, _ := r.params.Object("metadata") // Read has seen that it is one
	body := r.bodyWith(r.params.With("metadata", metadata.With(TokenMember, jsonbody.Quote(token)).Raw()))
	if parent == "" {
		return body
	}
	return bytes.ReplaceAll(body, jsonbody.Quote(parent), jsonbody.Quote(token))
}

// bodyWith returns the request's body with other parameters.
func (r *Request) bodyWith(params jsonbody.Object) []byte {
	if r.REST {
		return params.Raw()
	}
	return r.envelope.With("params", params.Raw()).Raw()
}
