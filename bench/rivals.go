package main

import (
	"crypto/ed25519"
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
)

var (
	//go:embed rivals.py
	pythonRivals []byte
	//go:embed rivals.mts
	nodeRivals []byte
)

// tool returns a path inside the folder that `scripts/setup name` fills.
func tool(name string, path ...string) string {
	tools := os.Getenv("PARLEY_TOOLS")
	if tools == "" {
		tools = filepath.Join(must(os.UserCacheDir()), "parley-tools")
	}
	if _, err := os.Stat(filepath.Join(tools, name, ".pin")); err != nil {
		check(fmt.Errorf("%s is not installed; run: scripts/setup %[1]s", name))
	}
	return filepath.Join(tools, name, filepath.Join(path...))
}

func (r *rig) python(virtualenv, work string) *exec.Cmd {
	return r.command(tool(virtualenv, "bin", "python"), r.write(work+"_rival.py", pythonRivals), work)
}

func (r *rig) node() *exec.Cmd {
	check(os.Symlink(tool("node", "node_modules"), r.path("node_modules")))
	cmd := r.command("node", "--import", "tsx", r.write("rivals.mts", nodeRivals))
	cmd.Dir = r.dir
	return cmd
}

// A library is a rival in a process of its own, which times itself: neither
// its start nor the pipe to it is counted.
type library struct {
	name     string
	requests *json.Encoder
	results  *json.Decoder
}

func (r *rig) library(name string, cmd *exec.Cmd) library {
	l := library{name, json.NewEncoder(must(cmd.StdinPipe())), json.NewDecoder(must(cmd.StdoutPipe()))}
	r.start(cmd)
	return l
}

// on returns a contender that gives the library 16 new inputs for each turn. No rival has a cache,
// so repeating an input costs it the same as a new one.
func (l library) on(input func() any) contender {
	return contender{l.name, func(d time.Duration) sample {
		inputs := make([]any, 16)
		for i := range inputs {
			inputs[i] = input()
		}
		check(l.requests.Encode(map[string]any{"seconds": d.Seconds(), "inputs": inputs}))
		var took []float64
		check(l.results.Decode(&took))
		if len(took) == 0 {
			check(errors.New("no operation succeeded"))
		}
		return oneAtATime(took)
	}}
}

func requestInput(r *httpsig.Request, body []byte) any {
	headers := map[string]string{}
	for name, values := range r.Header {
		headers[strings.ToLower(name)] = values[0]
	}
	return map[string]any{"method": r.Method, "authority": r.Authority, "path": r.Target, "headers": headers, "body": string(body)}
}

func tokenInput(token string, issuer party) any {
	key := issuer.root.Public().Crypto().(ed25519.PublicKey)
	return map[string]string{"token": token, "key": hex.EncodeToString(key), "capability": search}
}
