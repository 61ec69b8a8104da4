package trust_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/trust"
)

const (
	savedKey = "A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg"
	savedAID = `"aid:pubkey:` + savedKey + `"`
	// saved serves as parley.yaml and as peers.yaml.
	saved = `# Zoë's peers
peers:
  - name: alice
    aid: ` + savedAID + `
    allow: [call]
    may_delegate: true
  - name: signer
    jkt: ` + savedKey + `
    allow: ["*"]
`
)

func replacing(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(saved) }

func encoded(t *testing.T, as encoding.Encoding, text string) string {
	text, err := as.NewEncoder().String(text)
	require.NoError(t, err)
	return text
}

// loadBoth saves text as each of the two files, and passes on the peers in it.
func loadBoth(t *testing.T, text string, check func([]config.Peer, error)) {
	dir := home.Dir(t.TempDir())
	for _, file := range []string{dir.ConfigFile(), dir.PeersFile()} {
		require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	}
	check(trust.In(dir).Peers())
	if cfg, err := config.Load(dir.ConfigFile(), config.Flags{}); err != nil {
		check(nil, err)
	} else {
		check(cfg.Peers, nil)
	}
}

func TestFilesAsPeopleSaveThemLoadTheSame(t *testing.T) {
	want := []config.Peer{
		{Name: "alice", AID: "aid:pubkey:" + savedKey, Allow: []string{"call"}, MayDelegate: true},
		{Name: "signer", JKT: savedKey, Allow: []string{"*"}},
	}
	for how, text := range map[string]string{
		"as it is":            saved,
		"byte-order mark":     "\ufeff" + saved,
		"UTF-16LE":            encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), replacing("\n", "\r\n")),
		"UTF-16BE":            encoded(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), saved),
		"CRLF":                replacing("\n", "\r\n"),
		"CR":                  replacing("\n", "\r"),
		"mixed line ends":     strings.Replace(saved, "\n", "\r\n", 4),
		"no last line end":    strings.TrimSpace(saved),
		"blank lines":         replacing("\n", "\n   \n\n"),
		"trailing spaces":     replacing("\n", "  \n"),
		"comments":            replacing("\n", " # why\n"),
		"document marker":     "---\n" + saved,
		"no-break spaces":     replacing(" ", "\u00a0"),
		"zero-width spaces":   replacing("pubkey:", "pubkey:\u200b"),
		"a tab after a colon": replacing(": ", ":\t"),
		"True":                replacing("true", "True"),
		"yes":                 replacing("true", "yes"),
		"one value for lists": replacing("[call]", "call", `["*"]`, `"*"`),
		"padded keys":         replacing(savedKey, savedKey+"="),
		"doubled quotes":      replacing(savedAID, "' "+savedAID+" '", "jkt: "+savedKey, `jkt: '"`+savedKey+`"'`),
		"typographic quotes":  replacing(savedAID, "“aid:pubkey:"+savedKey+"”", "alice", "‘alice’", `"*"`, "“*”"),
	} {
		loadBoth(t, text, func(peers []config.Peer, err error) {
			require.NoError(t, err, how)
			assert.Equal(t, want, peers, how)
		})
	}
}

func TestFilesThatCannotBeReadNameTheCauseAndTheLine(t *testing.T) {
	for text, want := range map[string]string{
		encoded(t, charmap.Windows1252, saved):                                    "line 1 is not UTF-8",
		encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), saved): "line 1 is not UTF-8",

		"```yaml\n" + saved + "```\n":               "line 1: a Markdown code fence",
		replacing("    may", "\tmay"):               "line 6: the line is indented with a tab",
		replacing("- name", "– name"):               "line 3: a list's item begins with a typographic dash",
		replacing("e: true", "e:true"):              "line 6: a space must follow the colon",
		replacing(`["*"]`, "*"):                     "line 9: put a value that begins with * in quotes",
		replacing("alice", `"a\lice"`):              "line 3: a backslash between double quotes",
		replacing("alice", "Zoë"):                   `line 3: name: "Zoë" is not a name`,
		replacing("name: alice", "name:"):           `line 3: name: "" is not a name`,
		replacing("[call]", "call, read"):           `line 5: allow: capability "call, read" holds ','`,
		replacing("    aid: "+savedAID+"\n", ""):    "line 3: a peer needs an aid",
		replacing("pubkey:A6EHv_", "pubkey:A6EHv/"): "line 4: aid: the key in this AID is not unpadded base64url",
		replacing("jkt: "+savedKey, `jkt: '""'`):    "line 8: jkt: ",
		replacing("may_delegate", "may-delegate"):   `line 6: unknown key "may-delegate"; the nearest known key is "may_delegate"`,
	} {
		loadBoth(t, text, func(_ []config.Peer, err error) { assert.ErrorContains(t, err, want) })
	}
}

func TestTheLastPeerCanBeDeletedByHand(t *testing.T) {
	for _, text := range []string{"peers: []\n", "peers:\n#  - name: alice\n"} {
		loadBoth(t, text, func(peers []config.Peer, err error) {
			require.NoError(t, err)
			assert.Empty(t, peers)
		})
	}
}
