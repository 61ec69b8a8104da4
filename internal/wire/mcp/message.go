// Package mcp reads what a Model Context Protocol message asks for, removes from lists the items that a
// caller may not use, and formats refusals. It does no I/O. Start with [Read], which serves every revision.
package mcp

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

const (
	maxMethod = 128
	// maxSubscriptions bounds the resources, and the tasks, that one message names.
	// All of them are checked again each second for as long as its stream is open.
	maxSubscriptions = 256
)

const methodInitialize = "initialize"

// A Message is what a client sent: a request, a notification or a response.
type Message struct {
	// Method is "" for a response.
	Method string
	// Uses are the tools, resources and prompts that it refers to.
	Uses []Item
	// Client is what the sender calls itself, as [Client] writes it.
	Client string
	// Tasks are the server's tasks that it names.
	Tasks []string
	// MayCreateTask says that the server may answer with a new task.
	MayCreateTask bool
	// SetsRoots says that it gives the server roots, or announces new ones.
	SetsRoots bool

	members, params jsonbody.Object
	declaresRoots   bool
}

// guarded has, for each method that needs a capability, the reader of its params.
var guarded = map[string]func(jsonbody.Object) ([]Item, error){
	"tools/call":           Tool.one,
	"prompts/get":          Prompt.one,
	"resources/read":       Resource.one,
	"resources/subscribe":  Resource.one,
	"completion/complete":  completed,
	"subscriptions/listen": subscribed,
}

// Forwarded returns the body that the server should get in place of the
// message's own, or nil if that needs no change. Unless keepRoots is set, the
// client no longer declares roots. A cursor for tasks goes through openCursor.
func (m *Message) Forwarded(keepRoots bool, openCursor func(string) (string, error)) (_ []byte, err error) {
	removeRoots, listsTasks := m.declaresRoots && !keepRoots, m.ListsTasks() && m.params != nil
	if !removeRoots && !listsTasks {
		return nil, nil
	}
	params := m.params
	if removeRoots {
		params, err = m.withoutRoots(params)
	}
	if listsTasks && err == nil {
		params, err = params.Edit(jsonbody.EditText(openCursor), "cursor")
	}
	if err != nil {
		return nil, err
	}
	return m.members.With("params", params.Raw()).Raw(), nil
}

// Read parses a client's message. It rejects one in which a server might see a different request than we do.
func Read(body []byte) (*Message, error) {
	m, err := read(body)
	if err != nil {
		return nil, fault.MessageUnreadable.Errorf("%w", err)
	}
	return m, nil
}

func read(body []byte) (*Message, error) {
	members, err := jsonbody.Parse(body)
	if err != nil {
		return nil, err
	}
	method, errMethod := members.Text("method")
	params, errParams := members.Object("params")
	if err := cmp.Or(errMethod, errParams); err != nil {
		return nil, err
	}
	m := &Message{Method: method, Client: clientOf(method, params), members: members, params: params}
	if err := cmp.Or(m.readRoots(), m.readTasks()); err != nil {
		return nil, err
	}
	if uses, ok := guarded[method]; ok {
		m.Uses, err = uses(params)
		return m, err
	} else if method == "" {
		return m, checkResponse(members)
	}
	return m, checkUnguarded(method)
}

func checkResponse(members jsonbody.Object) error {
	result, errResult := members.Get("result")
	failure, errFailure := members.Get("error")
	if result == nil && failure == nil {
		return errors.New("the message has no method, result or error")
	}
	return cmp.Or(errResult, errFailure)
}

// checkUnguarded rejects a method name that a lenient server would take for one that we check.
func checkUnguarded(method string) error {
	if len(method) > maxMethod || strings.ContainsFunc(method, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("the method %.64q is not up to %d bytes of visible ASCII", method, maxMethod)
	}
	for _, name := range inspected {
		if method != name && strings.EqualFold(withoutSeparators.Replace(method), withoutSeparators.Replace(name)) {
			return fmt.Errorf("the method %q could be read as %s", method, name)
		}
	}
	return nil
}

// inspected are the methods whose name decides how a message is checked.
var inspected = slices.Concat(slices.Collect(maps.Keys(guarded)), taskMethods, []string{methodInitialize, methodListTasks, methodRootsChanged})

var withoutSeparators = strings.NewReplacer("/", "", ".", "", "_", "", "-", "")

// one reads the item that an object names.
func (k Kind) one(o jsonbody.Object) ([]Item, error) {
	member := "name"
	if k == Resource {
		member = "uri"
	}
	name, err := o.Text(member)
	if err == nil && name == "" {
		err = fmt.Errorf("%s is missing", member)
	}
	return []Item{{k, name}}, err
}

func completed(params jsonbody.Object) ([]Item, error) {
	ref, errRef := params.Object("ref")
	kind, errKind := ref.Text("type")
	name, errName := ref.Text("name")
	uri, errURI := ref.Text("uri")
	switch err := cmp.Or(errRef, errKind, errName, errURI); {
	case err != nil:
		return nil, err
	case kind == "ref/prompt" && uri == "":
		return Prompt.one(ref)
	case kind == "ref/resource" && name == "":
		return Resource.one(ref)
	}
	return nil, errors.New("ref is not either a prompt or a resource")
}

func subscribed(params jsonbody.Object) (items []Item, _ error) {
	filter, errFilter := params.Object("notifications")
	list, errList := filter.Get("resourceSubscriptions")
	if err := cmp.Or(errFilter, errList); err != nil || list == nil {
		return nil, err
	}
	var uris []string
	if json.Unmarshal(list, &uris) != nil || len(uris) > maxSubscriptions {
		return nil, fmt.Errorf("resourceSubscriptions is not a list of up to %d strings", maxSubscriptions)
	}
	for _, uri := range uris {
		items = append(items, Item{Resource, uri})
	}
	return items, nil
}

// What is kept of a client's name and version, in characters.
const maxClientName, maxClientVersion = 64, 32

// generic are the client names that identify nothing.
var generic = []string{"", "mcp", "client", "mcp-client", "unknown", "anonymous"}

// Client returns "name/version" or "name", fit for a header, or "" for a name
// that says nothing.
func Client(name, version string) string {
	name = strings.TrimSpace(name)
	if slices.Contains(generic, strings.ToLower(name)) {
		return ""
	}
	client := escape(strings.TrimSpace(truncate(name, maxClientName)), "%/")
	if version != "" {
		client += "/" + escape(truncate(version, maxClientVersion), "%/ ")
	}
	return client
}

func truncate(text string, characters int) string {
	for i := range text {
		if characters == 0 {
			return text[:i]
		}
		characters--
	}
	return text
}

// clientOf ignores what it cannot read, because no decision depends on the client's name.
func clientOf(method string, params jsonbody.Object) string {
	meta, _ := params.Object("_meta")
	info, _ := meta.Object("io.modelcontextprotocol/clientInfo")
	if method == methodInitialize && info == nil {
		info, _ = params.Object("clientInfo")
	}
	name, _ := info.Text("name")
	version, _ := info.Text("version")
	return Client(name, version)
}
