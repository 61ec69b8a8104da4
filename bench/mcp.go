package main

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"time"
)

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
