package interop_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestTheFilesystemServerKeepsToItsFolder(t *testing.T) {
	t.Parallel()
	secret := writeFile(t, []byte("the secret"))
	server := testenv.Tool(t, "node", "node_modules", "@modelcontextprotocol", "server-filesystem", "dist", "index.js")
	command := fmt.Sprintf("command: [%q, %q, %q]", testenv.Program(t, "node"), server, t.TempDir())
	bob := sidecar.New(t, "bob").
		Configure("routes: [{path: /mcp, protocol: mcp, %s}, {path: /any, protocol: mcp, %[1]s, unsafe_client_roots: true}]", command).Start()
	alice, base := a2aCaller(t, "alice", bob)
	bob.Pin(alice, "--allow", "tool:read_text_file")

	var guarded, consenting struct{ Announced, Read string }
	require.NoError(t, json.Unmarshal(output(t, node(t, "mcp_roots_client.cjs", base+"/mcp", filepath.Dir(secret), secret)), &guarded))
	assert.Contains(t, guarded.Announced, "roots_not_allowed")
	assert.Contains(t, guarded.Read, "outside allowed directories")
	require.NoError(t, json.Unmarshal(output(t, node(t, "mcp_roots_client.cjs", base+"/any", filepath.Dir(secret), secret)), &consenting))
	assert.Equal(t, "the secret", consenting.Read)
}

func TestMCPTasksWithTheOfficialSDK(t *testing.T) {
	t.Parallel()
	upstream := "http://" + serve(t, node(t, "mcp_tasks.cjs"))
	bob := sidecar.New(t, "bob").Configure("routes: [{path: /mcp, protocol: mcp}]").Start("--upstream", upstream)
	alice, alices := a2aCaller(t, "alice", bob)
	dave, daves := a2aCaller(t, "dave", bob)
	bob.Pin(alice, "--allow", "tool:payroll")
	bob.Pin(dave, "--allow", "tool:search")

	var guarded, direct struct {
		Owner, Own, Result, Cancel string
		Pages, Listed              int
		Leaked                     bool
	}
	require.NoError(t, json.Unmarshal(output(t, node(t, "mcp_tasks.cjs", alices+"/mcp", daves+"/mcp")), &guarded))
	assert.Equal(t, []any{"result of payroll", "result of search", 2, 1, false}, []any{guarded.Owner, guarded.Own, guarded.Pages, guarded.Listed, guarded.Leaked})
	assert.Contains(t, guarded.Result, "-32602: task_unknown")
	assert.Contains(t, guarded.Cancel, "-32602: task_unknown")

	require.NoError(t, json.Unmarshal(output(t, node(t, "mcp_tasks.cjs", upstream+"/mcp", upstream+"/mcp")), &direct))
	assert.Equal(t, "result of payroll", direct.Result, "the server itself keeps no task from anyone")
}

func TestPagingThroughTheTasksOfPythonsA2AServer(t *testing.T) {
	t.Parallel()
	bob := sidecar.New(t, "bob").Configure("routes: [{path: /rpc, protocol: a2a}, {path: /rest, protocol: a2a}]")
	bob.Start("--upstream", "http://"+serve(t, a2aPeer(t, "python", "server")))
	header := map[string]string{"Content-Type": "application/json", "A2A-Version": "1.0"}
	var bases, tasks []string
	for _, name := range []string{"alice", "dave", "erin"} {
		caller, base := a2aCaller(t, name, bob)
		bob.Pin(caller, "--allow", "call")
		var sent struct{ Task struct{ ID string } }
		message := `{"message":{"messageId":"` + name + `","role":"ROLE_USER","parts":[{"text":"hello"}]}}`
		request{http.MethodPost, base + "/rest/message:send", header, message}.send(t).decode(t, &sent)
		bases, tasks = append(bases, base), append(tasks, sent.Task.ID)
	}

	type page struct {
		Tasks         []struct{ ID string }
		NextPageToken string
	}
	for binding, list := range map[string]func(cursor string) page{
		"REST": func(cursor string) (p page) {
			request{http.MethodGet, bases[1] + "/rest/tasks?pageSize=1&pageToken=" + url.QueryEscape(cursor), header, ""}.send(t).decode(t, &p)
			return p
		},
		"JSON-RPC": func(cursor string) page {
			var answer struct{ Result page }
			body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"ListTasks","params":{"pageSize":1,"pageToken":%q}}`, cursor)
			request{http.MethodPost, bases[1] + "/rpc", header, body}.send(t).decode(t, &answer)
			return answer.Result
		},
	} {
		var listed []string
		var p page
		for range tasks {
			p = list(p.NextPageToken)
			for _, task := range p.Tasks {
				listed = append(listed, task.ID)
			}
			decoded, _ := base64.StdEncoding.DecodeString(p.NextPageToken)
			assert.NotRegexp(t, tasks[0]+"|"+tasks[2], string(decoded), binding)
		}
		assert.Equal(t, tasks[1:2], listed, binding)
		assert.Empty(t, p.NextPageToken, binding)
	}
}
