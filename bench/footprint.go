package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/manifest"
	"github.com/parley-agents/parley/transport"
)

// callOnce makes one call through the socket.
func callOnce(socket string) {
	c := must(dial("unix", socket, 0))
	defer c.Close()
	check(c.call(callRequest, callBody))
}

func measureIdle(r *rig) []figure {
	agent, _ := r.spawn("agent")
	parley := r.sidecars.parleyPair(agent)
	callOnce(parley.socket)
	time.Sleep(4 * r.duration)
	return []figure{
		alone("Memory when idle, after a call", memory, parley.memory("VmRSS")).atMost(25),
		alone("The part of that which is not the program's own file", memory, parley.memory("RssAnon")),
	}
}

// measurePeers has each peer shake hands with one daemon, and then use its TCT.
func measurePeers(r *rig) []figure {
	agent, _ := r.spawn("agent")
	peers, file := make([]party, r.peers), []byte("version: 1\npeers:\n")
	for i := range peers {
		peers[i] = newParty()
		file = fmt.Appendf(file, "  - name: peer%d\n    aid: %s\n    allow: [call]\n", i, peers[i].aid())
	}
	check(os.Mkdir(r.path("bob"), 0o700))
	r.write("bob/peers.yaml", file)
	bob := r.sidecars.daemon("bob", "--upstream", "http://"+agent)

	const connections = 8
	key := must(identity.ParseAID(bob.AID)).Key()
	wire := transport.NewRoundTripper(transport.Trust{Key: key})
	defer wire.CloseIdleConnections()
	send := func(method, path string, header http.Header, body []byte) []byte {
		request := must(http.NewRequestWithContext(r.ctx, method, "https://"+bob.Listen+path, bytes.NewReader(body)))
		request.Header = header
		response := must((&http.Client{Transport: wire, Timeout: waitLimit}).Do(request)) //nolint:gosec // our own daemon, on loopback
		defer response.Body.Close()
		reply := must(io.ReadAll(response.Body))
		if response.StatusCode != http.StatusOK {
			check(fmt.Errorf("%s: %s: %.300s", path, response.Status, reply))
		}
		return reply
	}
	theirs := must(manifest.VerifyDocument(send(http.MethodGet, manifest.WellKnownPath, http.Header{}, nil), time.Now()))
	visit := func(p party) {
		tct := shakeHands(p.trusting(key), theirs, func(message []byte) []byte {
			return send(http.MethodPost, tct.HelloPath, http.Header{"Content-Type": {"application/json"}}, message)
		})
		request := p.post("https", bob.Listen, "/notes", callBody, "x-aitp-tct", tct.Token, "parley-receiver", bob.AID)
		if reply := send(request.Method, request.Target, request.Header, callBody); !bytes.Equal(reply, callBody) {
			check(fmt.Errorf("the answer is not the agent's: %.300q", reply))
		}
	}
	group, ctx := errgroup.WithContext(r.ctx)
	group.SetLimit(connections)
	for i := 0; i < len(peers) && ctx.Err() == nil; i++ {
		group.Go(func() error { return try(func() { visit(peers[i]) }) })
	}
	check(group.Wait())
	check(r.ctx.Err())
	return []figure{
		alone(fmt.Sprintf("Memory after handshakes with %s peers", whole(r.peers)), memory, bob.memory("VmRSS")).atMost(100),
		alone("Peak memory until then", memory, bob.memory("VmHWM")),
	}
}

// measureStart starts two daemons at once, in homes that have pinned each other.
func measureStart(r *rig) []figure {
	agent, _ := r.spawn("agent")
	alice, bob := r.sidecars.pinnedDaemons(agent)
	running := []daemon{alice, bob}
	got := r.interleave(contender{ours, func(time.Duration) sample {
		for _, d := range running {
			d.stop()
		}
		start := time.Now()
		running = []daemon{r.sidecars.launch("alice", alice.Listen), r.sidecars.launch("bob", bob.Listen, "--upstream", "http://"+agent)}
		r.awaitListener("tcp", bob.Listen)
		r.awaitListener("unix", alice.socket())
		callOnce(alice.socket())
		elapsed := time.Since(start)
		return sample{startTime: micros(elapsed) / 1000, startCPU: micros(running[0].cpu()+running[1].cpu()) / 1000}
	}})
	return []figure{
		alone("From exec of two sidecars to the first answered call", startTime, got.series(ours, startTime).Rounds...),
		alone("Processor time of both until then", startCPU, got.series(ours, startCPU).Rounds...),
	}
}
