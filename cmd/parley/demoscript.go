package main

import (
	"fmt"
	"net/http"

	"github.com/parley-agents/parley/localapi"
)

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
