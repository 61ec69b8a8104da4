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
