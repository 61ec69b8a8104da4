//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestTokenRightsFollowTheUser(t *testing.T) {
	t.Parallel()
	const listedUser = 60001
	if os.Geteuid() != 0 {
		t.Skip("only root can run a command as another user")
	}
	shared := sidecar.TempDir(t)
	require.NoError(t, os.Chmod(shared, 0o711))
	socket := filepath.Join(shared, "parley.sock")
	alice := sidecar.New(t, "alice").Configure("socket: {path: %q, users: [%d]}", socket, listedUser).Start()
	run := func(args ...string) (string, error) {
		cmd := alice.Command(append([]string{"token"}, args...)...)
		cmd.Dir, cmd.Env = shared, append(cmd.Env, "PARLEY_SOCKET="+socket)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: listedUser, Gid: listedUser}}
		out, err := cmd.CombinedOutput()
		return strings.TrimSpace(string(out)), err
	}
	may := func(args ...string) {
		t.Helper()
		out, err := run(args...)
		assert.NoError(t, err, out)
	}
	mayNot := func(args ...string) {
		t.Helper()
		out, _ := run(args...)
		assert.Contains(t, out, "parley: forbidden", args[0])
	}
	issue := func(scope string, flags ...string) string {
		return alice.OK(append([]string{"token", "issue", "--to", "alice", "--scope", scope}, flags...)...)
	}
	mayNot("issue", "--to", "alice", "--scope", "tool:read")

	alice.Stop()
	alice.Configure(`socket: {path: %q, users: [%d], issue_scope: ["tool:read*"]}`, socket, listedUser).Start()
	may("issue", "--to", "alice", "--scope", "tool:read,tool:read.mail*")
	for _, scope := range []string{"*", "tool:*", "tool:read,admin"} {
		mayNot("issue", "--to", "alice", "--scope", scope)
	}
	may("upgrade", issue("tool:read", "--compact"))
	mayNot("upgrade", issue("admin", "--compact"))

	token := issue("admin")
	may("delegate", token, "--to", "alice", "--context", "a subtask")
	may("complete", token, "--result", os.DevNull)
	may("verify", token)
	may("show", token)
	mayNot("revoke", token)
	mayNot("attest", alice.OK("token", "complete", token, "--result", os.DevNull))
}
