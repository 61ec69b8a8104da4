package main

import (
	"fmt"
	"net/http"
)

// tell is the demo's script.
func (s *stage) tell() {
	s.say("Bob's agent is a plain HTTP server. Each agent gets a sidecar, which makes a key.")
	bob := s.sidecar("bob", s.agent(introduce))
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
}

// introduce is the toy agent: it repeats what its sidecar told it.
func introduce(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	fmt.Fprintf(w, "The agent got %s %s with\n", r.Method, r.RequestURI)
	for _, name := range []string{"Parley-Peer", "Parley-Caller", "Parley-On-Behalf-Of", "Parley-Grants", "Parley-Tier"} {
		if value := r.Header.Get(name); value != "" {
			fmt.Fprintf(w, "  %s: %s\n", name, value)
		}
	}
}
