package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

func TestReload(t *testing.T) {
	t.Parallel()
	alice, bob, _ := newSidecars(t)
	path := filepath.Join(bob.Home, "parley.yaml")
	opens := func(route string) func() bool {
		return func() bool {
			return send(t, alice.Client, newRequest(t, http.MethodGet, "http://bob"+route, "")).Status == http.StatusOK
		}
	}
	bob.Configure("routes: [{path: /a}]")
	eventually(t, "a new file is read", func() bool { return !opens("/b")() })

	// With the same size and time, only the signal tells of the change.
	written := must(os.Stat(path)).ModTime()
	require.NoError(t, os.WriteFile(path+".new", []byte("routes: [{path: /b}]"), 0o600))
	require.NoError(t, os.Chtimes(path+".new", written, written))
	require.NoError(t, os.Rename(path+".new", path))
	bob.Signal(syscall.SIGHUP)
	eventually(t, "SIGHUP reloads", opens("/b"))

	bob.Configure("rootes: [{path: /a}]").Signal(syscall.SIGHUP)
	eventually(t, "the status turns bad", func() bool { return bob.Run("status").Exit != 0 })
	assert.Contains(t, bob.Fails("config_invalid", "status"), "rootes")
	assert.True(t, opens("/b")())
	assert.False(t, opens("/a")())
	bob.OK("peer", "remove", "alice")
	assert.False(t, opens("/b")(), "a bad file keeps nobody trusted")
}

func TestBadReloadsChangeNothing(t *testing.T) {
	p := newPair(t, reportsRoutes)
	peers := readFile(t, p.bob.opts.Home.PeersFile())
	p.bob.write("peers.yaml", []byte("peers: ["))
	require.ErrorIs(t, p.bob.daemon.Reload(), fault.StateDamaged)
	p.alice.get("http://bob/").echo()
	refusal(t, p.bob.api.RemovePeer(t.Context(), "alice"), fault.StateDamaged)
	assert.Equal(t, "peers: [", string(readFile(t, p.bob.opts.Home.PeersFile())))
	p.bob.write("peers.yaml", peers)

	require.NoError(t, os.Remove(p.bob.opts.Home.ConfigFile()))
	require.ErrorIs(t, p.bob.daemon.Reload(), fault.ConfigInvalid)
	p.alice.get("http://bob/reports").refused(fault.PolicyViolation)

	require.NoError(t, p.bob.configure("url: https://bob.invalid").daemon.Reload())
	require.Len(t, p.bob.problems(), 1)
	assert.Contains(t, p.bob.problems()[0].Remedy, "Restart")
	assert.Contains(t, p.bob.problems()[0].Detail, "the change to url is not in force")
	assert.Equal(t, http.StatusNoContent, p.bob.get("http://parley/v1/ready").Status, "the old value still serves")
}

func TestSIGTERMDrains(t *testing.T) {
	t.Parallel()
	alice, bob, agent := newSidecars(t)
	events := agent.openStream(t, alice.Client, "http://bob/events")
	go func() {
		// Once the listener has closed, the call that is under way goes on.
		for t.Context().Err() == nil {
			conn, err := net.Dial("tcp", bob.Status.Listen)
			if err != nil {
				break
			}
			conn.Close()
			time.Sleep(10 * time.Millisecond)
		}
		_, err := bob.Client.Status(t.Context())
		agent.events <- fmt.Sprint("the agent still has its socket: ", err == nil)
		agent.events <- ""
	}()
	bob.Stop()
	assert.Equal(t, "data: the agent still has its socket: true\n", must(events.body.ReadString('\n')))
	require.NoError(t, events.end())
	assert.NoFileExists(t, bob.Status.Socket)
}

func TestStopEndsWhatWillNotDrain(t *testing.T) {
	p := newPair(t, "")
	events, ws := p.agent.openStream(t, p.alice.api, "http://bob/events"), p.alice.openWebSocket("ws://bob/ws")
	p.bob.stop()
	require.Error(t, events.end())
	_, err := ws.Read(make([]byte, 1))
	require.Error(t, err)
	eventually(t, "the agent is let go", func() bool { return p.agent.open.Load() == 0 })
}

func TestFilesArePrivateAndLogsHoldNoSecret(t *testing.T) {
	t.Parallel()
	agent, bob := newAgent(t), sidecar.New(t, "bob")
	require.NoError(t, os.Remove(bob.Home)) // parley is to make it
	carol := newCaller(t, bob.Start("--upstream", agent.URL).Status, time.Now)
	bob.OK("peer", "add", "carol", carol.aid.String(), "--allow", "call")
	carol.shakeHands()
	req := carol.signed(http.MethodPost, "/pay?key=in-the-query", "in-the-body")
	req.header.Set("Authorization", "Bearer in-a-header")
	carol.send(req).echo()
	for _, name := range []string{field.TCT, "Signature", "Signature-Key"} {
		mangled := *req
		mangled.header = req.header.Clone()
		for _, value := range []string{req.header.Get(name) + "!", "!" + req.header.Get(name)} {
			mangled.header.Set(name, value)
			require.Equal(t, http.StatusUnauthorized, carol.send(&mangled).Status)
		}
	}
	bob.OK("peer", "remove", "carol")
	carol.send(req).refused(fault.PeerUnknown)

	seed := must(keystore.In(home.Dir(bob.Home)).Identity()).Root.(*keys.PrivateKey).Seed()
	secrets := []string{"in-the-query", "in-the-body", "in-a-header", b64.Encode(seed), base64.RawStdEncoding.EncodeToString(seed), hex.EncodeToString(seed)}
	for _, token := range []string{carol.tct.Token, req.header.Get("Signature-Key")} {
		for _, part := range strings.Split(token, ".")[1:] {
			secrets = append(secrets, part[:32])
		}
	}
	written := bob.Output() + bob.OK("log") + bob.OK("status", "--json")
	require.NoError(t, filepath.WalkDir(bob.Home, func(path string, entry fs.DirEntry, err error) error {
		require.NoError(t, err)
		assert.Zero(t, must(entry.Info()).Mode().Perm()&0o077, path)
		if entry.Type().IsRegular() && entry.Name() != "identity.json" {
			data, _ := os.ReadFile(path) // a temporary file may have gone
			written += string(data)
		}
		return nil
	}))
	require.Contains(t, written, "/pay")
	for _, secret := range secrets {
		assert.False(t, strings.Contains(written, secret), secret) //nolint:testifylint // NotContains would print whole files
	}

	bob.Stop()
	require.NoError(t, os.Chmod(filepath.Join(bob.Home, "identity.json"), 0o640))
	bob.Fails("state_exposed", "run", "--listen", "127.0.0.1:0")
}

func TestDamagedFilesAreReportedAndLeft(t *testing.T) {
	p := newPair(t, "")
	p.alice.get("http://bob/").echo()
	p.bob.stop()
	for name, marker := range map[string]string{"identity.json": `"seed": "`, "peers.yaml": "aid:pubkey", "state.db": `"grants":["`} {
		path := p.bob.opts.Home.Path(name)
		whole := readFile(t, path)
		require.Contains(t, string(whole), marker)
		flipped := bytes.Clone(whole)
		flipped[bytes.Index(whole, []byte(marker))+len(marker)] ^= 1
		for how, damaged := range map[string][]byte{
			"empty": {}, "cut": whole[:bytes.Index(whole, []byte(marker))], "zeroed": make([]byte, len(whole)), "one bit": flipped,
		} {
			p.bob.write(name, damaged)
			err := p.bob.tryStart()
			require.ErrorIs(t, err, fault.StateDamaged, "%s, %s", name, how)
			require.ErrorContains(t, err, path)
			assert.True(t, bytes.Equal(damaged, readFile(t, path)), "%s, %s", name, how)
		}
		p.bob.write(name, whole)
	}
	identity := p.bob.opts.Home.Path("identity.json")
	require.NoError(t, os.Rename(identity, identity+".away"))
	require.ErrorIs(t, p.bob.tryStart(), fault.StateDamaged, "a lost key is not replaced")
	require.NoFileExists(t, identity)
	require.NoError(t, os.Rename(identity+".away", identity))
	p.bob.start()
	p.alice.get("http://bob/").echo()
}
