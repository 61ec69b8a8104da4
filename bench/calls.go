package main

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

const manyClients = 32

var (
	callBody    = fmt.Appendf(nil, `{"text":"%s"}`, strings.Repeat("o", 1024-len(`{"text":""}`)))
	callRequest = fmt.Appendf(nil, "POST /notes HTTP/1.1\r\nHost: bob\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", len(callBody), callBody)

	// The sender signs a call, and the receiver verifies it.
	callSignatures = signatures{Signed: 1, Verified: 1}
)

// calls is a turn in which each client makes one call after another.
func (p pair) calls(clients int) contender {
	return contender{p.name, func(d time.Duration) sample {
		took := make([][]float64, clients)
		var group errgroup.Group
		cpu, start := p.cpu(), time.Now()
		for i := range clients {
			group.Go(func() error {
				c, err := dial("unix", p.socket, d)
				if err != nil {
					return err
				}
				defer c.Close()
				for sent := time.Now(); err == nil && (took[i] == nil || sent.Sub(start) < d); {
					err = c.call(callRequest, callBody)
					answered := time.Now()
					took[i], sent = append(took[i], micros(answered.Sub(sent))), answered
				}
				return err
			})
		}
		check(group.Wait())
		elapsed, all := time.Since(start), slices.Concat(took...)
		n := float64(len(all))
		return sample{rate: n / elapsed.Seconds(), cpuTime: micros(p.cpu()-cpu) / n, latency: quantile(all, 0.5), tail: quantile(all, 0.99)}
	}}
}

func (p pair) downloads(miB int) contender {
	return contender{p.name, func(time.Duration) sample {
		c := must(dial("unix", p.socket, time.Duration(miB)*time.Second/10))
		defer c.Close()
		start := time.Now()
		check(c.download(miB << 20 / len(block)))
		return sample{bandwidth: float64(miB) / time.Since(start).Seconds()}
	}}
}

func measureLoad(r *rig) []figure {
	agent, _ := r.spawn("agent")
	parley, bare, nginx := r.sidecars.parleyPair(agent), r.barePairs(agent), r.nginxPair(agent)
	got := r.interleave(parley.calls(manyClients), bare[0].calls(manyClients), bare[1].calls(manyClients), nginx.calls(manyClients), callSignatures.floor())
	return []figure{
		got.compare("1 KiB calls, 32 clients", rate, bare[0].name, bare[1].name).atLeast(0.8),
		got.compare("1 KiB calls, 32 clients", rate, nginx.name),
		got.compare("1 KiB calls, 32 clients: processor time of each", cpuTime, bare[0].name, bare[1].name).over(got, callSignatures),
		alone("Peak memory with 32 clients", memory, parley.memory("VmHWM")).atMost(50),
	}
}

func measureLatency(r *rig) []figure {
	agent, _ := r.spawn("agent")
	parley, bare := r.sidecars.parleyPair(agent), r.barePairs(agent)
	got := r.interleave(parley.calls(1), bare[0].calls(1), bare[1].calls(1), callSignatures.floor())
	return []figure{
		got.compare("1 KiB calls, one client: median", latency, bare[0].name, bare[1].name).atMost(1.35).over(got, callSignatures),
		got.compare("1 KiB calls, one client: 99th percentile", tail, bare[0].name, bare[1].name).atMost(1.35),
	}
}

func measureStream(r *rig) []figure {
	agent, _ := r.spawn("agent")
	parley, bare := r.sidecars.parleyPair(agent), r.barePairs(agent)
	// A quiet link is on HTTP/3, and moves to TCP once it has carried this.
	first := parley.downloads(r.streamMiB).turn(0)[bandwidth]
	got := r.interleave(parley.downloads(r.streamMiB), bare[0].downloads(r.streamMiB), bare[1].downloads(r.streamMiB))
	size := fmt.Sprintf("%d MiB", r.streamMiB)
	if r.streamMiB%1024 == 0 {
		size = fmt.Sprintf("%d GiB", r.streamMiB/1024)
	}
	return []figure{
		got.compare("A response of "+size, bandwidth, bare[0].name, bare[1].name).atLeast(0.9),
		alone("The first such response on a quiet link, over HTTP/3", bandwidth, first),
		alone("Peak memory during a response of "+size, memory, parley.memory("VmHWM")).atMost(50),
	}
}

var (
	toolCall   = []byte(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"search","arguments":{"words":"barn owl"}}}`)
	toolResult = []byte(`{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"Tyto alba"}]}}`)
)

// measureMCP has one client and no TLS, since aip-proxy offers no more.
func measureMCP(r *rig) []figure {
	agent, _ := r.spawn("agent")
	issuer, holder := newParty(), newParty()
	token := issuer.threeHopToken(holder)
	config := r.write("parley.yaml", fmt.Appendf(nil,
		"tls: off\nroutes: [{path: /mcp, protocol: mcp}]\npeers: [{name: issuer, aip: %q, allow: ['tool:*'], may_delegate: true}]", issuer.aip()))
	bob := r.sidecars.daemon("bob", "--config", config, "--upstream", "http://"+agent)

	sign := func(address string) []byte {
		request := holder.post("http", address, "/mcp", toolCall, "x-aip-token", token)
		wire := bytes.NewBufferString(fmt.Sprintf("POST /mcp HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n", address, len(toolCall)))
		check(request.Header.Write(wire))
		return fmt.Appendf(wire.Bytes(), "\r\n%s", toolCall)
	}
	// The token's signatures are checked once, and the holder's on every call.
	least := signatures{Verified: 1}
	got := r.interleave(parleyTools(bob.Listen, sign), aipProxyTools(r.aipProxy(issuer, agent), sign), least.floor())
	f := got.compare("An MCP tools/call with a three-hop token", rate, "aip-proxy").atLeast(100)
	f.Floor = got.floor(got.series(ours, latency), least)
	return []figure{f}
}

// parleyTools signs in batches, outside the timing: that is the sender's work.
func parleyTools(address string, sign func(address string) []byte) contender {
	return contender{ours, func(d time.Duration) sample {
		c := must(dial("tcp", address, 10*d))
		defer c.Close()
		var batch [][]byte
		return repeat(d, func() func() {
			if len(batch) == 0 {
				for range 256 {
					batch = append(batch, sign(address))
				}
			}
			request := batch[0]
			batch = batch[1:]
			return func() { check(c.call(request, toolResult)) }
		})
	}}
}

func (r *rig) aipProxy(issuer party, agent string) (address string) {
	address = freeAddress()
	host, port, err := net.SplitHostPort(address)
	check(err)
	id := issuer.aip().String()
	config := r.write("proxy.toml", fmt.Appendf(nil, "[proxy]\nhost = %q\nport = %s\nupstream = %q\n[proxy.trust_keys]\n%q = %q\n",
		host, port, "http://"+agent, id, strings.TrimPrefix(id, "aip:key:ed25519:")))
	cmd := r.command(tool("python", "bin", "aip-proxy"), "--config", config)
	cmd.Env = append(cmd.Environ(), "NO_PROXY=*", "no_proxy=*")
	r.start(cmd)
	r.awaitListener("tcp", address)
	return address
}

// aipProxyTools dials for each call, since aip-proxy closes each connection.
func aipProxyTools(address string, sign func(address string) []byte) contender {
	return contender{"aip-proxy", func(d time.Duration) sample {
		var took []float64
		for start := time.Now(); took == nil || time.Since(start) < d; {
			request, began := sign(address), time.Now()
			c := must(dial("tcp", address, 0))
			err := c.call(request, toolResult)
			elapsed := time.Since(began)
			c.Close()
			// Its Datalog has a millisecond by the clock, which a busy machine can miss.
			if bytes.Contains(c.body.Bytes(), []byte("execution limits")) && time.Since(start) < d+waitLimit {
				continue
			}
			check(err)
			took = append(took, micros(elapsed))
		}
		return oneAtATime(took)
	}}
}
