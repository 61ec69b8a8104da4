package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// optionsIn returns the options of a daemon in a new home, which is short enough for a socket's path.
func optionsIn(t *testing.T, settings string) Options {
	dir := home.Dir(sidecar.TempDir(t))
	require.NoError(t, os.WriteFile(dir.ConfigFile(), []byte("listen: 127.0.0.1:0\n"+settings), 0o600))
	return Options{Home: dir, Socket: dir.Path("parley.sock")}
}

func start(t *testing.T, opts Options) (*Daemon, *localapi.Client) {
	d, client := must(Start(opts)), &localapi.Client{Socket: opts.Socket}
	t.Cleanup(func() {
		client.CloseIdleConnections()
		require.NoError(t, d.Stop(context.Background()))
	})
	return d, client
}

func TestTheWiringCarriesACallAndARotation(t *testing.T) {
	agent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Parley-Peer")) }))
	defer agent.Close()
	alice, atAlice := start(t, optionsIn(t, ""))
	bob, atBob := start(t, optionsIn(t, "upstream: "+agent.URL))
	must(atAlice.PutPeer(t.Context(), localapi.Peer{Name: "bob", AID: bob.Status().AID, Endpoints: bob.Status().Endpoints}))
	must(atBob.PutPeer(t.Context(), localapi.Peer{Name: "alice", AID: alice.Status().AID, Allow: []string{"call"}}))
	call := func() (string, int) {
		resp := must((&http.Client{Transport: atAlice}).Get("http://bob/"))
		defer resp.Body.Close()
		return string(must(io.ReadAll(resp.Body))), resp.StatusCode
	}
	for range 2 {
		body, _ := call()
		assert.Equal(t, "alice", body)
		assert.Equal(t, []string{"bob"}, must(atAlice.RotateRoot(t.Context(), localapi.RootKey{})).Told)
	}
	require.NoError(t, atBob.RemovePeer(t.Context(), "alice"))
	_, status := call()
	assert.Equal(t, http.StatusBadGateway, status)
}

func TestAStartThatFailsLateFreesTheHome(t *testing.T) {
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	opts := optionsIn(t, "monitor: "+taken.Addr().String())
	_, err := Start(opts)
	require.ErrorIs(t, err, fault.ListenFailed)

	taken.Close()
	start(t, opts)
	_, err = Start(opts)
	assert.ErrorIs(t, err, fault.DaemonRunning)
}

func TestASettingThatNeedsARestartIsAProblemButLeavesTheDaemonReady(t *testing.T) {
	opts := optionsIn(t, "")
	d, client := start(t, opts)
	require.NoError(t, os.WriteFile(opts.Home.ConfigFile(), []byte("listen: 127.0.0.1:1\nname: other\n"), 0o600))
	require.NoError(t, d.Reload())
	problems := d.Status().Problems
	require.Len(t, problems, 1)
	assert.Contains(t, problems[0].Detail, "the change to listen, name is not in force")
	assert.NoError(t, client.Ready(t.Context()))
}

func TestPartsAreClosedInReverseOrderAfterTheBackgroundWorkHasEnded(t *testing.T) {
	life, order := newLifecycle(), []string{}
	life.onStop(func() { order = append(order, "store") })
	life.onStop(func() { order = append(order, "client") })
	life.background.Go(func() {
		<-life.calls.Done()
		order = append(order, "work")
	})
	require.NoError(t, life.close())
	assert.Equal(t, []string{"work", "client", "store"}, order)
}

func TestAProblemIsLoggedOnceAndForgottenWhenItEnds(t *testing.T) {
	var log bytes.Buffer
	p := newProblems(hclog.New(&hclog.LoggerOptions{Output: &log}))
	for range 3 {
		p.report("store", errors.New("the disk is full"))
	}
	assert.Equal(t, 1, strings.Count(log.String(), "the disk is full"))
	assert.Len(t, p.list(advisory...), 1)
	p.report("store", nil)
	assert.Empty(t, p.list())
}

func TestOnlyASocketThatNobodyAnswersIsReplaced(t *testing.T) {
	path := filepath.Join(sidecar.TempDir(t), "s")
	first := must(listenUnix(path, config.Socket{}))
	_, err := listenUnix(path, config.Socket{})
	assert.ErrorIs(t, err, fault.DaemonRunning)

	first.(*net.UnixListener).SetUnlinkOnClose(false) // as after a crash
	first.Close()
	must(listenUnix(path, config.Socket{})).Close()

	require.NoError(t, os.WriteFile(path, []byte("data"), 0o600))
	_, err = listenUnix(path, config.Socket{})
	assert.ErrorIs(t, err, fault.ListenFailed)
	assert.FileExists(t, path)
}
