package a2a

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

func sampleCards(t testing.TB) map[string][]byte {
	files, err := filepath.Glob("../../../testdata/cards/*.json")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	cards := map[string][]byte{}
	for _, file := range files {
		cards[strings.TrimSuffix(filepath.Base(file), ".json")], err = os.ReadFile(file)
		require.NoError(t, err)
	}
	return cards
}

func mustCard(t testing.TB, data string) *Card {
	card, err := ParseCard([]byte(data))
	require.NoError(t, err)
	return card
}

func cardPublisher(t testing.TB) (*keys.PrivateKey, Publisher) {
	key, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	p := Publisher{ManifestURL: "https://bob.example/m"}
	p.AID, err = identity.NewAID(key.Public())
	require.NoError(t, err)
	p.AIP, err = identity.ParseAIP("aip:web:bob.example/agents/bob")
	require.NoError(t, err)
	return key, p
}

func publish(data []byte, key keys.Signer, p Publisher) ([]byte, error) {
	card, err := ParseCard(data)
	if err == nil {
		err = card.MoveInterfaces(func(string) string { return "https://bob.example/a2a" })
	}
	if err == nil {
		err = card.Declare(p)
	}
	if err != nil {
		return nil, err
	}
	return card.Sign(key, "https://bob.example/keys")
}

func TestPublishedCards(t *testing.T) {
	key, p := cardPublisher(t)
	for name, own := range sampleCards(t) {
		published, err := publish(own, key, p)
		require.NoError(t, err, name)
		card := mustCard(t, string(published))
		assert.NotContains(t, string(published), "localhost", name)
		assert.NotContains(t, string(published), "GRPC", name)
		assert.NotContains(t, string(published), "$case", name)
		assert.Len(t, objects(card.members, "signatures"), 1, name)
		assert.Equal(t, p.AIP.DocumentURL(), text(object(card.members, "aip_identity"), "document_url"))
		assert.NoError(t, card.Verify(key.Public()), name)

		altered := mustCard(t, strings.Replace(string(published), "/a2a\"", "/other\"", 20))
		assert.ErrorIs(t, altered.Verify(key.Public()), fault.CardInvalid, name)

		again, err := publish(published, key, p)
		require.NoError(t, err)
		assert.JSONEq(t, string(published), string(again), "%s: nothing is added twice", name)
	}
}

func TestPublishingKeepsWhatTheAgentSaid(t *testing.T) {
	key, p := cardPublisher(t)
	published, err := publish(sampleCards(t)["new-secured"], key, p)
	require.NoError(t, err)
	assert.Contains(t, string(published), "9007199254740993")
	card := mustCard(t, string(published)).members
	assert.JSONEq(t, `[{"bearer":[],"aitp":[]},{"oauth":["read"],"aitp":[]}]`, string(member(card, "security")))
	assert.JSONEq(t, `{"schemes":{"oauth":{"list":["read"]},"aitp":{"list":[]}}}`, string(elements(member(card, "securityRequirements"))[1]))

	p.Open = true
	published, err = publish(sampleCards(t)["new"], key, p)
	require.NoError(t, err)
	assert.NotContains(t, string(published), "securityRequirements")
}

func TestSignedForm(t *testing.T) {
	signed, err := mustCard(t, `{"name":"\u00e5","url":"u","x":1,"description":"","skills":[{"tags":[]}],
		"capabilities":{"streaming":false,"extensions":[{"uri":"e","required":false,"params":{"required":false,"n":1.0,"z":null}}]},
		"securitySchemes":{"o":{"oauth2SecurityScheme":{"flows":{"password":{"tokenUrl":"p"},"implicit":{"refreshUrl":"i"}}}}}}`).signedForm()
	require.NoError(t, err)
	assert.Equal(t, `{"capabilities":{"extensions":[{"params":{"n":1,"required":false},"uri":"e"}],"streaming":false},"name":"å",`+
		`"securitySchemes":{"o":{"oauth2SecurityScheme":{"flows":{"implicit":{"refreshUrl":"i"}}}}}}`, string(signed))
}

func TestParseCardRefuses(t *testing.T) {
	for _, data := range []string{
		``, `[]`, `null`, `{"url":"a","url":"b"}`, `{"URL":"a"}`, `{"supported_interfaces":[]}`, `{"additional_interfaces":[]}`,
		`{"supportedInterfaces":[{"url":"a","Url":"b"}]}`, `{"name":"` + strings.Repeat("a", MaxCard) + `"}`,
		`{"x":` + strings.Repeat("[", 70) + strings.Repeat("]", 70) + `}`,
	} {
		_, err := ParseCard([]byte(data))
		assert.ErrorIs(t, err, fault.CardInvalid, "%.60s", data)
	}
}

func withoutBad(url string) string {
	if strings.Contains(url, "bad") {
		return ""
	}
	return url
}

func TestMoves(t *testing.T) {
	const good = `{ "url": "good", "protocolBinding": "JSONRPC" }`
	signatures := func(header string) string {
		return `"signatures":[{"protected":"` + b64.Encode([]byte(header)) + `"}]`
	}
	signed := signatures(`{"jku":"good"}`)
	untouched := `{"url":"good","additionalInterfaces":[],"supportedInterfaces":[ ` + good + ` ],"iconUrl":"","provider":{ "url": "good" },` + signed + `}`
	for data, want := range map[string]string{
		untouched: untouched,
		`{"url":"bad","additionalInterfaces":[{"url":"good","transport":"HTTP+JSON"}],` + signed + `}`:   `{"url":"good","preferredTransport":"HTTP+JSON"}`,
		`{"url":["bad"],"supportedInterfaces":[` + good + `,"bad",{"url":["bad"]}],` + signed + `}`:      `{"supportedInterfaces":[` + good + `]}`,
		`{"url":"good","supportedInterfaces":{"0":{"url":"bad"}}}`:                                       `{"url":"good"}`,
		`{"a":[{"tokenUrl":"bad","token_url":["bad"],"scopes":{"url":"bad"},"b":"bad"}],` + signed + `}`: `{"a":[{"scopes":{"url":"bad"},"b":"bad"}]}`,
		`{` + signatures(`{"jku":"bad"}`) + `}`:                                                          `{}`,
		`{"signatures":[{"protected":"e30","header":{"jku":"bad"}}]}`:                                    `{}`,
	} {
		card := mustCard(t, data)
		require.NoError(t, card.MoveInterfaces(withoutBad), data)
		require.NoError(t, card.MoveLinks(withoutBad), data)
		assert.JSONEq(t, want, string(card.JSON()), data)
	}
	for _, data := range []string{
		`{"url":"bad"}`, `{"url":"good","preferredTransport":"GRPC"}`, `{"supportedInterfaces":[` + strings.Repeat(good+",", maxInterfaces) + good + `]}`,
	} {
		assert.ErrorIs(t, mustCard(t, data).MoveInterfaces(withoutBad), fault.CardInvalid, data)
	}
}

func TestCardIdentity(t *testing.T) {
	const id = "aip:web:bob.example/bob"
	top := `"aip_identity":{"id":"` + id + `"}`
	copied := `"capabilities":{"extensions":[{"uri":"` + identityExtension + `","params":{"id":"` + id + `"}}]}`
	for _, members := range []string{top, copied, top + "," + copied} {
		got, err := CardIdentity([]byte("{" + members + "}"))
		require.NoError(t, err)
		assert.Equal(t, id, got.String())
	}
	for _, members := range []string{"", `"aip_identity":{"id":"bob"}`, strings.Replace(top, "/bob", "/eve", 1) + "," + copied} {
		_, err := CardIdentity([]byte("{" + members + "}"))
		assert.ErrorIs(t, err, fault.CardInvalid, members)
	}
}

func TestCardRequest(t *testing.T) {
	for target, want := range map[string]bool{
		CardPath: true, "/a2a" + OldCardPath + "?x": true, "/t/extendedAgentCard": true, "/v1/card": true, "/users/1/card": false, "/": false,
	} {
		assert.Equal(t, want, CardRequest(http.MethodGet, target, nil, nil) != nil, target)
	}
	for method, want := range map[string]bool{"GetExtendedAgentCard": true, "agent/getAuthenticatedExtendedCard": true, "SendMessage": false} {
		assert.Equal(t, want, CardRequest(http.MethodPost, "/tasks", jsonHeader, []byte(`{"id":"Card","method":"`+method+`"}`)) != nil, method)
	}
}

// What we publish verifies, names us, and has no interface but the one that we gave it.
func FuzzCard(f *testing.F) {
	for _, card := range sampleCards(f) {
		f.Add(card)
	}
	key, p := cardPublisher(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		if card, err := ParseCard(data); err == nil && card.MoveLinks(withoutBad) == nil {
			_ = card.Verify(key.Public())
			require.True(t, card.members.Raw().IsValid())
		}
		published, err := publish(bytes.Clone(data), key, p)
		if err != nil {
			require.ErrorIs(t, err, fault.CardInvalid)
			return
		}
		card := mustCard(t, string(published))
		require.NoError(t, card.Verify(key.Public()))
		require.Equal(t, []string{"https://bob.example/a2a"}, card.Interfaces())
		id, err := CardIdentity(published)
		require.NoError(t, err)
		require.Equal(t, p.AIP, id)
	})
}
