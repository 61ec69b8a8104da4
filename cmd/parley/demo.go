package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/localapi"
)

func demoCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show parley at work, on loopback",
		Long: `Run real sidecars and a toy agent on loopback, show what they do, and clean up.
Your own home is not touched.`,
		Example: "  parley demo",
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := os.MkdirTemp("", "parley-")
			if err != nil {
				return err
			}
			defer os.RemoveAll(dir)
			s := &demo{out: out, ctx: cmd.Context(), dir: dir, shorthand: map[string]string{}}
			s.showPeering()
			for _, stop := range slices.Backward(s.stops) {
				s.err = errors.Join(s.err, stop())
			}
			if s.err != nil {
				return s.err
			}
			return out.print(map[string]any{"steps": s.steps}, func() {})
		},
	}
}

// A demo runs the commands of demoscript.go. It stops at the first one whose exit status is not the
// expected one.
type demo struct {
	out   *output
	ctx   context.Context
	dir   string
	steps []step
	stops []func() error
	err   error
	// shorthand maps a token or a temporary path to the short name that is shown in its place.
	shorthand map[string]string
}

type step struct {
	Agent   string   `json:"agent"`
	Command []string `json:"command"`
	Output  string   `json:"output"`
	Exit    int      `json:"exit"`
	SavedAs string   `json:"saved_as,omitempty"`
}

func (s *demo) say(text string) {
	if s.err == nil && !s.out.json {
		fmt.Fprintf(s.out.stdout, "\n# %s\n", text)
	}
}

// agent starts a plain HTTP server that knows nothing of parley.
func (s *demo) agent(handler http.HandlerFunc) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		s.err = errors.Join(s.err, err)
		return ""
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Second}
	go func() { _ = server.Serve(listener) }()
	s.stops = append(s.stops, server.Close)
	return "http://" + listener.Addr().String()
}

func (s *demo) sidecar(name, upstream string) localapi.Identity {
	if s.err == nil {
		dir := home.Dir(filepath.Join(s.dir, name))
		var d *daemon.Daemon
		d, s.err = daemon.Start(daemon.Options{
			Home: dir, Socket: dir.Path("parley.sock"),
			Flags: config.Flags{Name: name, Listen: "127.0.0.1:0", Upstream: upstream},
		})
		if s.err == nil {
			s.stops = append(s.stops, func() error { return d.Stop(s.ctx) })
			s.show(step{Agent: name, Command: strings.Fields(strings.TrimSuffix("run --name "+name+" --listen 127.0.0.1:0 --upstream "+upstream, " --upstream "))})
			return d.Status().Identity
		}
	}
	return localapi.Identity{Endpoints: []string{""}}
}

// file writes a file of an agent's, and returns its path.
func (s *demo) file(agent, name, content string) string {
	path := filepath.Join(s.dir, agent, name)
	s.err = errors.Join(s.err, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600))
	s.shorthand[path] = name
	return path
}

// run executes a command as one of the agents, and shows it.
func (s *demo) run(name string, want int, args ...string) {
	if s.err == nil {
		s.show(s.capture(name, want, args))
	}
}

// token runs a command that makes a token, and shows it as saved to a file.
func (s *demo) token(name, file string, args ...string) string {
	if s.err != nil {
		return ""
	}
	done := s.capture(name, 0, append([]string{"token"}, args...))
	token := strings.TrimSpace(done.Output)
	if s.err == nil {
		s.shorthand[token], done.Output, done.SavedAs = "@"+file, "", file
	}
	s.show(done)
	return token
}

func (s *demo) capture(name string, want int, args []string) step {
	var stdout, stderr bytes.Buffer
	dir := filepath.Join(s.dir, name)
	exit := execute(s.ctx, &input{}, &output{stdout: &stdout, stderr: &stderr}, &locator{socket: filepath.Join(dir, "parley.sock")}, append([]string{"--home", dir}, args...))
	printed := stdout.String()
	if exit != 0 {
		printed = stderr.String()
	}
	if exit != want {
		s.err = fmt.Errorf("the demo's last step ended with status %d, not %d", exit, want)
	}
	return step{Agent: name, Command: args, Output: printed, Exit: exit}
}

func (s *demo) show(done step) {
	for i, word := range done.Command {
		done.Command[i] = cmp.Or(s.shorthand[word], word)
	}
	s.steps = append(s.steps, done)
	if s.out.json {
		return
	}
	words := slices.Clone(done.Command)
	for i, word := range words {
		if strings.ContainsAny(word, "? *{") {
			words[i] = "'" + word + "'"
		}
	}
	if done.SavedAs != "" {
		words = append(words, ">", done.SavedAs)
	}
	fmt.Fprintf(s.out.stdout, "%s$ parley %s\n%s", done.Agent, strings.Join(words, " "), done.Output)
}

// showPeering is the first half of the demo: two agents pin each other and make a call.
func (s *demo) showPeering() {
	s.say("Bob's agent is a plain HTTP server. Each agent gets a sidecar, which makes a key.")
	bob := s.sidecar("bob", s.agent(echoAgent))
	alice := s.sidecar("alice", "")

	s.say("Alice pins Bob, but Bob does not know Alice yet.")
	s.run("alice", 0, "peer", "add", "bob", bob.AID, bob.Endpoints[0])
	s.run("alice", exitFailure, "ping", "bob")

	s.say("Bob pins Alice. The sidecars shake hands, and Bob's agent is told who calls.")
	s.run("bob", 0, "peer", "add", "alice", alice.AID, "--allow", "call")
	s.run("alice", 0, "call", "bob/search?q=owls")

	s.say("Bob changes his mind, and the next call is refused.")
	s.run("bob", 0, "peer", "remove", "alice")
	s.run("alice", exitFailure, "call", "bob/search?q=owls")

	s.say("Every decision is on record.")
	s.run("bob", 0, "log")

	s.showDelegation(alice)
}

const carolsRoutes = `routes:
  - {path: /search, capability: "tool:search", cost: 0.10}
  - {path: /email, capability: "tool:email"}
`

func (s *demo) showDelegation(alice localapi.Identity) {
	s.say("Now for delegation. Carol's agent has two tools, /search and /email. She trusts only Alice.")
	s.file("carol", "parley.yaml", carolsRoutes)
	carol := s.sidecar("carol", s.agent(echoAgent))
	s.run("carol", 0, "peer", "add", "alice", alice.AID, alice.Endpoints[0], "--allow", "tool:*", "--may-delegate")
	s.run("alice", 0, "peer", "add", "carol", carol.AID, carol.Endpoints[0])

	s.say("Dave works for Bob. He knows where Carol is, but she has never heard of him.")
	dave := s.sidecar("dave", "")
	s.run("dave", 0, "peer", "add", "carol", carol.AID, carol.Endpoints[0])
	s.run("bob", 0, "peer", "add", "dave", dave.AID)
	s.run("alice", 0, "peer", "add", "dave", dave.AID)

	s.say("Alice grants Bob both tools. Bob hands Dave less.")
	bobs := s.token("alice", "bob.token", "issue", "--to", "bob", "--scope", "tool:search,tool:email", "--budget", "5")
	daves := s.token("bob", "dave.token", "delegate", bobs, "--to", "dave", "--context", "find papers on owls",
		"--scope", "tool:search", "--budget", "0.50", "--ttl", "10m")

	s.say("Carol's agent sees Dave as the caller, on behalf of Alice. The other tool is refused.")
	s.run("dave", 0, "call", "carol/search?q=owls", "--token", daves)
	s.run("dave", exitFailure, "call", "carol/email", "--token", daves)

	s.say("A copy of the token is of no use to anyone else.")
	s.run("alice", exitFailure, "call", "carol/search?q=owls", "--token", daves)

	s.say("Dave reports his work, Bob countersigns, and Carol attests.")
	record := s.token("dave", "done.token", "complete", daves, "--result", s.file("dave", "owls.txt", "Three papers.\n"), "--cost", "0.10")
	record = s.token("bob", "checked.token", "countersign", record)
	record = s.token("carol", "audit.token", "attest", record)

	s.say("The token is now its own audit record, which anyone can check offline.")
	s.run("alice", 0, "token", "show", record)

	s.say("Alice revokes what she gave Bob. Carol is told, and Dave's token ends with it.")
	s.run("alice", 0, "token", "revoke", bobs)
	s.run("dave", exitFailure, "call", "carol/search?q=owls", "--token", daves)
}

// echoAgent is the toy agent: it repeats what its sidecar told it.
//
//nolint:gosec // the reply is plain text
func echoAgent(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	fmt.Fprintf(w, "The agent got %s %s with\n", r.Method, r.RequestURI)
	for _, name := range []string{"Parley-Peer", "Parley-Caller", "Parley-Aip", "Parley-On-Behalf-Of", "Parley-Delegation", "Parley-Grants", "Parley-Tier"} {
		if value := r.Header.Get(name); value != "" {
			fmt.Fprintf(w, "  %s: %s\n", name, value)
		}
	}
}
