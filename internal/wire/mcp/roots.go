package mcp

import (
	"cmp"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

const (
	methodRootsChanged = "notifications/roots/list_changed"
	metaCapabilities   = "io.modelcontextprotocol/clientCapabilities"
)

// rootsDeclarations returns the places in the params at which a client says that it has roots.
func (m *Message) rootsDeclarations() [][]string {
	paths := [][]string{{"_meta", metaCapabilities, "roots"}}
	if m.Method == methodInitialize {
		paths = append(paths, []string{"capabilities", "roots"})
	}
	return paths
}

// readRoots knows an answer to roots/list by its shape. In a session it is a
// response, and without one it is among the inputResponses of a request.
func (m *Message) readRoots() error {
	for _, path := range m.rootsDeclarations() {
		declared, err := m.params.Find(path...)
		if err != nil {
			return err
		}
		m.declaresRoots = m.declaresRoots || declared != nil
	}
	answers, errResult := m.members.Find("result")
	inputs, errInputs := m.params.Find("inputResponses")
	if err := cmp.Or(errResult, errInputs); err != nil {
		return err
	}
	for _, input := range inputs {
		byKey, err := jsonbody.Members(input)
		if err != nil {
			return err
		}
		for _, answer := range byKey {
			answers = append(answers, answer.Value)
		}
	}
	m.SetsRoots = m.Method == methodRootsChanged
	for _, answer := range answers {
		roots, err := jsonbody.Object{{Name: "answer", Value: answer}}.Find("answer", "roots")
		if err != nil {
			return err
		}
		m.SetsRoots = m.SetsRoots || roots != nil
	}
	return nil
}

func (m *Message) withoutRoots(params jsonbody.Object) (_ jsonbody.Object, err error) {
	for _, path := range m.rootsDeclarations() {
		if params, err = params.Edit(func(jsonbody.Raw) (jsonbody.Raw, error) { return nil, nil }, path...); err != nil {
			return nil, err
		}
	}
	return params, nil
}
