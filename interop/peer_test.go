package interop_test

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const peerTimeout = 30 * time.Second

// python returns the command for a script in interop/python. It dies with the test.
func python(t *testing.T, script string, args ...string) *exec.Cmd {
	args = append([]string{"-B", "-u", filepath.Join(testenv.Root(), "interop", "python", script)}, args...)
	return exec.CommandContext(t.Context(), testenv.Tool(t, "python", "bin", "python"), args...)
}

// node is python for interop/node. A script there is CommonJS, since only
// require finds packages outside the repository.
func node(t *testing.T, script string, args ...string) *exec.Cmd {
	args = append([]string{filepath.Join(testenv.Root(), "interop", "node", script)}, args...)
	cmd := exec.CommandContext(t.Context(), testenv.Program(t, "node"), args...)
	cmd.Env = append(os.Environ(), "NODE_PATH="+testenv.Tool(t, "node", "node_modules"))
	return cmd
}

// output runs a command that must succeed, and returns its stdout.
func output(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	require.NoError(t, err, "%s\n%s", cmd, &stderr)
	return stdout
}

var listening = regexp.MustCompile(`listening on (127\.0\.0\.1:\d+)\n`)

// serve starts a server that prints "listening on 127.0.0.1:PORT", and returns
// that address. The rest of its output is shown if the test fails.
func serve(t *testing.T, cmd *exec.Cmd) (address string) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "output"))
	require.NoError(t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	require.NoError(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		if <-exited; t.Failed() {
			t.Logf("%s:\n%s", cmd, readFile(t, log.Name()))
		}
	})
	for deadline := time.After(peerTimeout); ; {
		if match := listening.FindSubmatch(readFile(t, log.Name())); match != nil {
			return string(match[1])
		}
		select {
		case <-exited:
			t.Fatal("the server ended before it listened")
		case <-deadline:
			t.Fatalf("the server did not listen within %s", peerTimeout)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func readFile(t *testing.T, path string) []byte {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

// writeFile returns the path of a private file that lasts as long as the test.
func writeFile(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

// A request is one that a script describes, so that a test can alter or repeat it.
type request struct {
	Method  string            `json:"method"`
	URL     string            `json:"url"`
	Headers map[string]string `json:"headers"`
	Body    string            `json:"body"`
}

// A reply is what a request got. Code is that of parley's refusal, if it is one.
type reply struct {
	Status     int
	Code, Body string
}

func (r request) send(t *testing.T) reply {
	t.Helper()
	return r.sendBy(t, &http.Client{Timeout: peerTimeout})
}

func (r request) sendBy(t *testing.T, client *http.Client) reply {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), r.Method, r.URL, strings.NewReader(r.Body))
	require.NoError(t, err)
	for name, value := range r.Headers {
		req.Header.Set(name, value)
	}
	resp, err := client.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return reply{resp.StatusCode, resp.Header.Get(problem.Header), string(body)}
}

// decode requires a success, and reads its body into v.
func (r reply) decode(t *testing.T, v any) {
	t.Helper()
	require.Equal(t, http.StatusOK, r.Status, r.Body)
	require.NoError(t, json.Unmarshal([]byte(r.Body), v), r.Body)
}

// echo returns what a sidecar.Agent says that it received.
func (r reply) echo(t *testing.T) (echo sidecar.Echo) {
	t.Helper()
	r.decode(t, &echo)
	return echo
}

// post sends a script's server one JSON value, and reads another into out.
func post(t *testing.T, url string, in, out any) {
	t.Helper()
	body, err := json.Marshal(in)
	require.NoError(t, err)
	request{Method: http.MethodPost, URL: url, Body: string(body)}.send(t).decode(t, out)
}
