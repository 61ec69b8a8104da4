package a2a

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/jsonbody"
)

// TokenMember is the name under which metadata holds an AIP token.
const TokenMember = "aip_token"

// maxNamed bounds the tasks, contexts and tokens of one request.
const maxNamed = 256

// freeForm are the members whose content is the agents' own, and names no task to a server.
var freeForm = []string{"metadata", "parts", "content"}

func (r *Request) readParams(body []byte) error {
	metadata, err := r.params.Object("metadata")
	if err != nil {
		return err
	}
	if r.Token, err = metadata.Text(TokenMember); err != nil || len(body) == 0 {
		return err
	}
	return r.walk(body)
}

// walk visits every value once, since versions and SDKs spell and nest the
// members that name a task in many ways.
func (r *Request) walk(body []byte) error {
	dec := jsontext.NewDecoder(bytes.NewBuffer(body))
	// names has, for each open object or array, the member that is being read in it.
	names, freeBelow := []string{""}, 0
	for {
		kind, count := dec.StackIndex(dec.StackDepth())
		token, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		top := len(names) - 1
		switch k := token.Kind(); {
		case k == '}' || k == ']':
			if names = names[:top]; freeBelow == top {
				freeBelow = 0
			}
		case kind == '{' && count%2 == 0:
			names[top] = token.String()
		case k == '{' || k == '[':
			if names = append(names, names[top]); freeBelow == 0 && slices.Contains(freeForm, names[top]) {
				freeBelow = top + 1
			}
		case k == 'n':
		case len(names[top]) >= len("aiptoken") && jsonbody.Alike(names[top], TokenMember):
			if text := token.String(); text != r.Token {
				r.OtherTokens = append(r.OtherTokens, text)
			}
		case freeBelow == 0:
			r.note(names[top], token.String())
		}
		if len(r.Tasks)+len(r.Contexts)+len(r.OtherTokens) > maxNamed {
			return fmt.Errorf("the request names more than %d tasks, contexts and tokens", maxNamed)
		}
	}
}

// note keeps a value that names a task or a context.
func (r *Request) note(name, value string) {
	switch {
	case value == "":
	case jsonbody.Alike(name, "taskId"), jsonbody.Alike(name, "referenceTaskIds"):
		r.Tasks = append(r.Tasks, value)
	case jsonbody.Alike(name, "contextId"):
		r.Contexts = append(r.Contexts, value)
	case jsonbody.Alike(name, "name"), jsonbody.Alike(name, "parent"):
		// A resource name of 0.3's REST binding.
		if _, rest, ok := strings.Cut(value, "tasks/"); ok {
			id, _, _ := strings.Cut(rest, "/")
			r.Tasks = append(r.Tasks, id)
		}
	}
}

// WithToken returns the request's body with token as its metadata.aip_token,
// and in place of every copy of parent, the token that it derives from.
func (r *Request) WithToken(token, parent string) []byte {
	metadata, _ := r.params.Object("metadata") // Read has seen that it is one
	body := r.params.With("metadata", metadata.With(TokenMember, jsonbody.Quote(token)).Raw()).Raw()
	if !r.REST {
		body = r.envelope.With("params", body).Raw()
	}
	if parent == "" {
		return body
	}
	return bytes.ReplaceAll(body, jsonbody.Quote(parent), jsonbody.Quote(token))
}
