// Package aitptest alters AITP messages and signs them again, so that a test
// can reach the checks that lie behind a signature. It builds the signing inputs
// without package aitp, so that a mistake there is not repeated here.
package aitptest

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

// An Object is a decoded JSON object.
type Object = map[string]any

var tokens = []string{"payload/tct", "payload/grant_voucher"}

// A Message is a JSON document whose members are named by paths, such as
// payload/manifest/aid. A token appears as an object with a header, claims and
// a signature.
type Message struct {
	t      testing.TB
	root   Object
	edited map[string]bool
}

// Open decodes a message.
func Open(t testing.TB, data []byte) *Message {
	m := &Message{t: t, edited: map[string]bool{}}
	require.NoError(t, strictjson.Unmarshal(data, &m.root))
	for _, path := range tokens {
		if compact, ok := m.Get(path).(string); ok {
			parts := strings.Split(compact, ".")
			m.put(path, Object{"header": m.segment(parts[0]), "claims": m.segment(parts[1]), "signature": parts[2]})
		}
	}
	return m
}

func (m *Message) segment(text string) (value any) {
	data, err := b64.Decode(text)
	require.NoError(m.t, err)
	require.NoError(m.t, strictjson.Unmarshal(data, &value))
	return value
}

func (m *Message) parent(path string) (Object, string) {
	object, names := m.root, strings.Split(path, "/")
	for _, name := range names[:len(names)-1] {
		object, _ = object[name].(Object)
	}
	return object, names[len(names)-1]
}

func (m *Message) put(path string, value any) {
	if object, name := m.parent(path); object != nil {
		object[name] = value
	}
}

// Get returns the value at path, or nil.
func (m *Message) Get(path string) any {
	object, name := m.parent(path)
	return object[name]
}

// Set puts value at path. A signature that was set is not made again.
func (m *Message) Set(path string, value any) *Message {
	m.put(path, value)
	m.edited[path] = true
	return m
}

// Delete removes the member at path.
func (m *Message) Delete(path string) *Message {
	object, name := m.parent(path)
	delete(object, name)
	m.edited[path] = true
	return m
}

// Paths returns the path of every member, at every depth.
func (m *Message) Paths() []string { return paths("", m.root) }

func paths(prefix string, object Object) (all []string) {
	for _, name := range slices.Sorted(maps.Keys(object)) {
		inner, _ := object[name].(Object)
		all = append(append(all, prefix+name), paths(prefix+name+"/", inner)...)
	}
	return all
}

// Bytes ends the editing, and returns the message with its signatures as they are.
func (m *Message) Bytes() []byte {
	for _, path := range tokens {
		if token, ok := m.Get(path).(Object); ok {
			signature, _ := token["signature"].(string)
			m.put(path, m.tokenInput(token)+"."+signature)
		}
	}
	return m.canonical(m.root)
}

// Seal is Bytes with the envelope signed again, and nothing inside it.
func (m *Message) Seal(signer keys.Signer) []byte {
	m.sign("signature", signer, "aitp-envelope-v2\x00"+m.without(m.Bytes(), "signature"))
	return m.Bytes()
}

// Resign is Seal after signing the Manifest, the identity and the tokens again.
func (m *Message) Resign(signer keys.Signer, receiver string) []byte {
	m.SignManifest("payload/manifest", signer)
	timestamp, _ := m.Get("timestamp").(float64)
	m.sign("payload/identity/proof", signer, fmt.Sprintf("aitp-pinned-key-v1\x00%v\x00%s\x00%v\x00%.0f\x00%s",
		m.Get("sender/agent_id"), receiver, m.Get("message_id"), timestamp, m.decoded("payload/pop_nonce")))
	for _, path := range tokens {
		if token, ok := m.Get(path).(Object); ok && !m.edited[path+"/signature"] {
			signature, err := signer.Sign([]byte(m.tokenInput(token)))
			require.NoError(m.t, err)
			token["signature"] = b64.Encode(signature)
		}
	}
	return m.Seal(signer)
}

// SignManifest makes both signatures of the Manifest at path again.
func (m *Message) SignManifest(path string, signer keys.Signer) *Message {
	if manifest, ok := m.Get(path).(Object); ok {
		m.sign(path+"/proof_of_possession/signature", signer, m.decoded(path+"/proof_of_possession/challenge"))
		m.sign(path+"/signature", signer, m.without(m.canonical(manifest), "signature"))
	}
	return m
}

func (m *Message) sign(path string, signer keys.Signer, input string) {
	if !m.edited[path] {
		m.put(path, Sign(m.t, signer, []byte(input)))
	}
}

// Sign returns AITP's signature on any input.
func Sign(t testing.TB, signer keys.Signer, input []byte) string {
	tag := "p256."
	if signer.Public().Algorithm() == keys.Ed25519 {
		digest := sha256.Sum256(input)
		tag, input = "", digest[:]
	}
	signature, err := signer.Sign(input)
	require.NoError(t, err)
	return tag + b64.Encode(signature)
}

func (m *Message) decoded(path string) string {
	text, _ := m.Get(path).(string)
	raw, _ := b64.Decode(text) // text that does not decode is signed as no bytes
	return string(raw)
}

func (m *Message) tokenInput(token Object) string {
	return b64.Encode(m.canonical(token["header"])) + "." + b64.Encode(m.canonical(token["claims"]))
}

func (m *Message) canonical(value any) []byte {
	data, err := strictjson.Marshal(value)
	require.NoError(m.t, err)
	return data
}

func (m *Message) without(object []byte, name string) string {
	data, err := strictjson.CanonicalWithout(object, name)
	require.NoError(m.t, err)
	return string(data)
}
