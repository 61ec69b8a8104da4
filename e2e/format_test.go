package e2e

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// Each folder of testdata/homes was written by an earlier parley, and is never
// edited. Before a format changes, add one with
//
//	PARLEY_SAVE_HOME=NAME go test ./e2e -run TestAHomeOpensAsItWasLeft
const storedHomes = "../testdata/homes"

// A history is what a stored home must remember. It is kept beside it.
type history struct {
	At                  time.Time
	AID                 string
	Peers               []localapi.Peer
	Keys                *localapi.KeyList
	Decisions           int
	Accepted            http.Header
	TCT, RevokedTCT     string
	Token, RevokedToken string
}

func (w *world) setTo(at time.Time) *world {
	w.advance(at.Sub(w.now()))
	return w
}

func (n *node) carol() *caller {
	return n.stranger().rootedIn(must(keys.FromSeed(keys.Ed25519, bytes.Repeat([]byte{'c'}, 32))))
}

// makeHistory gives a home every kind of file that needs no TPM.
func makeHistory(t *testing.T) (home.Dir, history) {
	w := newWorld(t)
	alice, bob := w.node("alice").start(), w.node("bob").serving(newAgent(t).URL).configure("aip: aip:web:bob.invalid/bob\n").start()
	bob.rotateRoot("p256")
	must(bob.api.RotateAIPKey(t.Context(), localapi.KeyRotation{}))
	alice.pin(bob)
	bob.put(localapi.Peer{Name: "alice", AID: alice.AID, Allow: []string{"reports.*"}, MayDelegate: true})
	alice.rotateRoot("")

	carol, h := bob.carol(), history{AID: bob.AID}
	bob.put(localapi.Peer{Name: "carol", AID: carol.aid.String(), Allow: []string{"call"}})
	h.Token, h.RevokedToken = bob.grants(carol.aipID(), callFor(carol)), bob.grants(carol.aipID(), callFor(carol))
	bob.revokes(h.RevokedToken)
	carol.shakeHands()
	must(bob.api.RevokeTCT(t.Context(), carol.tct.ID))
	h.RevokedTCT = carol.tct.Token
	carol.shakeHands()
	accepted := carol.signed(http.MethodGet, "/", "")
	carol.send(accepted).echo()
	carol.wire.CloseIdleConnections()
	h.TCT, h.Accepted, h.At = carol.tct.Token, accepted.header, w.now().UTC()
	h.Peers, h.Keys = must(bob.api.Peers(t.Context())), must(bob.api.AIPKeys(t.Context()))
	require.Equal(t, alice.AID, h.Peers[0].AID)
	bob.stop()
	h.Decisions = bytes.Count(readFile(t, bob.opts.Home.LogFile()), []byte("\n"))
	return bob.opts.Home, h
}

// copyHome makes the files private, which git does not.
func copyHome(t *testing.T, from, to string) {
	for name := range contents(t, from) {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(to, name)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(to, name), readFile(t, filepath.Join(from, name)), 0o600))
	}
}

func requireRemembers(t *testing.T, dir string, h history) {
	today := sidecar.New(t, "bob")
	copyHome(t, dir, today.Home)
	var report struct{ Last, Signed int }
	today.JSON(&report, "log", "verify")
	assert.Equal(t, []int{h.Decisions, h.Decisions}, []int{report.Last, report.Signed})
	assert.Equal(t, h.AID, today.Start().Status.AID)
	today.Stop()
	today.OK("log", "verify")

	// What has expired by now is tried under the clock of its own day.
	bob := newWorld(t).setTo(h.At).node("bob").serving(newAgent(t).URL)
	copyHome(t, dir, string(bob.opts.Home))
	carol := bob.start().carol()
	assert.Equal(t, h.Peers, must(bob.api.Peers(t.Context())))
	assert.Equal(t, h.Keys, must(bob.api.AIPKeys(t.Context())))
	assert.Len(t, bob.decisions("call", "allow"), 1)
	assert.Equal(t, contents(t, dir)["quic-reset.key"], contents(t, string(bob.opts.Home))["quic-reset.key"])
	carol.uses(h.Token, "/").echo()
	carol.uses(h.RevokedToken, "/").refusedByAIP(fault.AIPKeyRevoked)
	carol.send(&request{method: http.MethodGet, target: "/", header: h.Accepted}).refused(fault.ReplayDetected)
	carol.tct = &handshake.TCT{Token: h.TCT}
	carol.get("/").echo()
	carol.tct = &handshake.TCT{Token: h.RevokedTCT}
	carol.get("/").refused(fault.TCTRevoked)
}

func TestAHomeOpensAsItWasLeft(t *testing.T) {
	dir, h := makeHistory(t)
	if !t.Run("today's", func(t *testing.T) { requireRemembers(t, string(dir), h) }) {
		return
	}
	if name := os.Getenv("PARLEY_SAVE_HOME"); name != "" {
		require.NoDirExists(t, filepath.Join(storedHomes, name))
		copyHome(t, string(dir), filepath.Join(storedHomes, name))
		require.NoError(t, os.WriteFile(filepath.Join(storedHomes, name+".json"), append(must(json.MarshalIndent(h, "", "  ")), '\n'), 0o600))
	}
}

func TestStoredHomesOpen(t *testing.T) {
	histories := must(filepath.Glob(filepath.Join(storedHomes, "*.json")))
	require.NotEmpty(t, histories)
	for _, file := range histories {
		t.Run(filepath.Base(file), func(t *testing.T) {
			var h history
			require.NoError(t, json.Unmarshal(readFile(t, file), &h))
			requireRemembers(t, strings.TrimSuffix(file, ".json"), h)
		})
	}
}

var statedVersion = regexp.MustCompile(`(version"?: ?|reset key )1`)

// makeNewer raises the version that a file states, and gives what follows
// another shape. It reports false for a file that states none of its own.
func makeNewer(t *testing.T, dir home.Dir, name string) bool {
	path := dir.Path(name)
	data := readFile(t, path)
	switch {
	case name == "parley.yaml", name == "decisions.jsonl", strings.HasSuffix(name, ".seen"):
		return false
	case name == "state.db":
		db := must(bolt.Open(path, 0o600, nil))
		require.NoError(t, db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("version"), []byte("2")) }))
		require.NoError(t, db.Close())
		return true
	case name == "decisions.jsonl.checkpoint":
		header := must(jws.Parse(strings.TrimSpace(string(data)))).Header
		data = []byte(must(jws.Sign(must(keystore.In(dir).Identity()).Companion, header, json.RawMessage(`{"v":2,"seq":"other"}`))))
	case strings.HasSuffix(name, ".json"):
		require.Regexp(t, statedVersion, string(data), name)
		data = []byte(`{"version": 2, "name": [], "keys": 0, "successors": 0, "state": 0, "novelty": true}`)
	default:
		require.True(t, statedVersion.Match(data), "%s states no version", name)
		data = append(statedVersion.ReplaceAll(data, []byte("${1}2")), "novelty: true\n"...)
	}
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return true
}

func requireRefusedUntouched(t *testing.T, s *sidecar.Sidecar, name string) {
	s.Env = append(s.Env, "PARLEY_SOCKET="+s.Home) // so a daemon that is not refused still ends, at its last step
	before := contents(t, s.Home)
	assert.Contains(t, s.Fails("state_too_new", "run", "--listen", "127.0.0.1:0"), name+" has format version 2")
	assert.Equal(t, before, contents(t, s.Home), name)
}

func TestANewerHomeIsRefusedUntouched(t *testing.T) {
	dir, _ := makeHistory(t)
	for name := range contents(t, string(dir)) {
		bob := sidecar.New(t, "bob")
		copyHome(t, string(dir), bob.Home)
		if makeNewer(t, home.Dir(bob.Home), name) {
			requireRefusedUntouched(t, bob, name)
		}
	}
	t.Run("attestation.json", func(t *testing.T) {
		bob := sidecarInTPM(t, "bob", swtpm.New(t).Path)
		require.NoError(t, os.WriteFile(filepath.Join(bob.Home, "attestation.json"), []byte(`{"version": 2, "ak": 0}`), 0o600))
		requireRefusedUntouched(t, bob, "attestation.json")
	})
}

func TestTheManualNamesEachFileOfAHome(t *testing.T) {
	dir, _ := makeHistory(t)
	manual := string(readFile(t, "../docs/config.md"))
	for _, entry := range must(fs.ReadDir(os.DirFS(string(dir)), ".")) {
		assert.True(t, strings.Contains(manual, "`"+entry.Name()), entry.Name()) //nolint:testifylint // Contains would print the page
	}
}
