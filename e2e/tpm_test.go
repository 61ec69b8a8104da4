package e2e

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
)

func sidecarInTPM(t testing.TB, name, path string) *sidecar.Sidecar {
	s := sidecar.New(t, name)
	s.OK("init", "--name", name, "--key", "tpm", "--tpm", path)
	return s
}

func identityOf(s *sidecar.Sidecar) string { return filepath.Join(s.Home, "identity.json") }

func TestTPMKeyDoesAllThatAFileKeyDoes(t *testing.T) {
	chip, behind := swtpm.New(t), sidecar.NewAgent(t)
	alice := sidecarInTPM(t, "alice", chip.Path).Start("--upstream", behind.URL)
	assert.Equal(t, "tpm", alice.Status.Key)
	// bob shares the TPM, and carol has a file.
	for _, peer := range []*sidecar.Sidecar{sidecarInTPM(t, "bob", chip.Path), sidecar.New(t, "carol")} {
		peer.Start("--upstream", behind.URL)
		alice.Pin(peer, "--allow", "call")
		peer.Pin(alice, "--allow", "call", "--may-delegate")
		assert.Equal(t, "alice", alice.Echo(peer.Name+"/").Header.Get("Parley-Peer"))
		assert.Equal(t, peer.Name, peer.Echo("alice/").Header.Get("Parley-Peer"))

		token := peer.OK("token", "issue", "--to", "alice", "--scope", "call")
		assert.Equal(t, peer.Status.AIP, alice.Echo(peer.Name+"/", "--token", token).Header.Get("Parley-On-Behalf-Of"))
		peer.OK("token", "verify", alice.OK("token", "issue", "--to", peer.Name, "--scope", "call"))
	}
	assert.Empty(t, chip.Loaded(), "tpm2-tools gets its turn beside two daemons")
}

func TestHomeIsUselessInAnotherTPM(t *testing.T) {
	ours, theirs := swtpm.New(t), swtpm.New(t)
	alice, copied := sidecarInTPM(t, "alice", ours.Path), sidecar.New(t, "alice")
	stored := string(readFile(t, identityOf(alice)))
	assert.NotContains(t, stored, "seed")
	assert.NotContains(t, stored, base64.StdEncoding.EncodeToString(must(keystore.In(home.Dir(alice.Home)).Identity()).Companion.Seed()))

	stored = strings.Replace(stored, ours.Path, theirs.Path, 1)
	require.NoError(t, os.WriteFile(identityOf(copied), []byte(stored), 0o600))
	assert.Contains(t, copied.Fails("tpm_changed", "run", "--listen", "127.0.0.1:0"), "parley init --key tpm")
	copied.Fails("tpm_changed", "key", "rotate", "--key", "file")
	copied.Fails("identity_exists", "init", "--key", "tpm", "--tpm", theirs.Path)
	assert.Equal(t, stored, string(readFile(t, identityOf(copied))))
}

func TestInitWithoutAWorkingTPMMakesNothing(t *testing.T) {
	chip, s := swtpm.New(t), sidecar.New(t, "alice")
	s.Fails("tpm_missing", "init", "--key", "tpm", "--tpm", chip.File("absent"))
	s.Fails("usage", "init", "--tpm", chip.Path)
	s.Fails("usage", "init", "--key", "tpm", "--tpm", chip.Path, "--alg", "ed25519")
	s.Fails("usage", "init", "--key", "tpm", "--tpm", chip.Path, "--import", "key.pem")
	chip.Tool("changeauth -c owner secret")
	s.Fails("tpm_owner_password", "init", "--key", "tpm", "--tpm", chip.Path)
	assert.Empty(t, must(os.ReadDir(s.Home)))
}

func TestTPMDeniedToAnotherUser(t *testing.T) {
	if os.Getuid() != 0 {
		testenv.Missing(t, "running as another user needs root")
	}
	const nobody = 65534
	s := sidecar.New(t, "alice")
	require.NoError(t, os.Chown(s.Home, nobody, nobody))
	cmd := s.Command("init", "--key", "tpm", "--tpm", swtpm.New(t).Path)
	cmd.Dir, cmd.SysProcAttr = s.Home, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	out, _ := cmd.CombinedOutput()
	assert.Regexp(t, `(?s)tpm_denied.*usermod -aG tss`, string(out))
}

func TestPublicDataNeedsNoTPM(t *testing.T) {
	bus := swtpm.New(t).Bus()
	alice, bob := sidecarInTPM(t, "alice", bus.Path), sidecar.New(t, "bob").Start()
	before := bus.Commands.Load()
	alice.OK("id")
	alice.Pin(bob)
	alice.OK("peer", "list")
	alice.OK("config", "check")
	alice.OK("token", "show", bob.OK("token", "issue", "--scope", "call"))
	assert.Equal(t, before, bus.Commands.Load())
}

func TestStatusTellsOfADeadTPM(t *testing.T) {
	chip := swtpm.New(t)
	alice, bob := sidecarInTPM(t, "alice", chip.Path).Start(), sidecar.New(t, "bob").Start("--upstream", sidecar.NewAgent(t).URL)
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call")
	alice.Echo("bob/")
	says := func(code string) func() bool {
		return func() bool { return strings.Contains(alice.Run("status").Stderr, code) }
	}

	chip.Kill()
	eventually(t, "tpm_missing", says("tpm_missing"))
	alice.Echo("bob/")
	alice.Fails("tpm_missing", "ping", "bob")

	chip.Start()
	alice.OK("ping", "bob")
	eventually(t, "health", func() bool { return alice.Run("status").Exit == 0 })

	chip.Tool("clear -c p")
	eventually(t, "tpm_changed", says("tpm_changed"))
}

func TestKillsInTheMiddleOfASignature(t *testing.T) {
	chip := swtpm.New(t)
	bus := chip.Bus()
	alice, bob := sidecarInTPM(t, "alice", bus.Path).Start(), sidecar.New(t, "bob").Start()
	alice.Pin(bob)
	bob.Pin(alice)
	stored, aid := readFile(t, identityOf(alice)), alice.Status.AID

	// during holds the next signature back while kill runs.
	during := func(kill func()) {
		signing, killed := make(chan struct{}), make(chan struct{})
		hold := sync.OnceFunc(func() {
			close(signing)
			<-killed
		})
		bus.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
			if code == tpm2.TPMCCSign {
				hold()
			}
			return forward()
		})
		ping := alice.Command("ping", "bob")
		require.NoError(t, ping.Start())
		<-signing
		kill()
		close(killed)
		_ = ping.Wait()
	}
	// There are three slots, and three power cuts make a lockout.
	for range 4 {
		during(alice.Kill)
		require.Len(t, chip.Loaded(), 1, "the dead daemon's key")
		alice.Start().OK("ping", "bob")
		during(func() {
			chip.Kill()
			chip.Start()
		})
		alice.OK("ping", "bob")
	}
	assert.Equal(t, aid, alice.Status.AID)
	assert.Equal(t, stored, readFile(t, identityOf(alice)))
	assert.Empty(t, chip.Loaded())
	assert.Contains(t, chip.Tool("getcap properties-variable"), "TPM2_PT_LOCKOUT_COUNTER: 0x0\n")
}

func TestRotationIntoATPMSealsTheCompanion(t *testing.T) {
	chip := swtpm.New(t)
	alice, _, _ := newSidecars(t)
	alice.OK("call", "bob/")
	for _, flags := range [][]string{{"--key", "tpm", "--tpm", chip.Path}, nil} {
		alice.OK(append([]string{"key", "rotate"}, flags...)...)
		alice.OK("call", "bob/")
		id := must(keystore.In(home.Dir(alice.Home)).Identity())
		assert.Equal(t, "tpm", id.Kind)
		assert.Equal(t, alice.Status.AIP, id.AIP.String())
		assert.NotContains(t, string(readFile(t, identityOf(alice))), "seed")
	}
}
