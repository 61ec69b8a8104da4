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

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
)

// inProcess is parley's turn at work that needs no daemon.
func inProcess(prepare func() (operation func())) contender {
	return contender{ours, func(d time.Duration) sample { return repeat(d, prepare) }}
}

func measureHandshake(r *rig) []figure {
	// Each side signs two envelopes, its identity, the other's nonce, a TCT and a
	// voucher. It verifies those of the other, and the two in its Manifest.
	least := signatures{Signed: 12, Verified: 16}
	alice, bob := newParty(), newParty()
	initiating, responding := alice.trusting(bob.root.Public()), bob.trusting(alice.root.Public())
	both := func() {
		var responder *handshake.Responder
		shakeHands(initiating, responding.Manifest, func(message []byte) (reply []byte) {
			var err error
			if responder == nil {
				responder, reply, err = handshake.Respond(responding, envelope(message))
			} else {
				_, reply, err = responder.ConsumeCommit(envelope(message))
			}
			return must(reply, err)
		})
	}
	sdk := r.library("aitp-sdk", r.python("python", "handshake"))
	got := r.interleave(inProcess(func() func() { return both }), sdk.on(func() any { return nil }), least.floor())
	return []figure{got.compare("An AITP handshake, both roles", latency, sdk.name).atLeast(1.2).over(got, least)}
}

// requestVerifier takes a daemon's steps for a signed request, but for the
// record against replay, which no rival keeps.
func (r *rig) requestVerifier() func(*httpsig.Request, []byte) {
	cfg := must(config.Load("", config.Flags{}))
	snapshot, resolver := must(trust.Build(cfg, nil, newParty().aid())), sigkey.NewResolver(fetch.Network{}, nil, time.Now)
	return func(request *httpsig.Request, body []byte) {
		signature, member, err := httpsig.Select(request.Header)
		check(err)
		check(signature.Require("@method", "@authority", "@path", "content-digest"))
		check(signature.CheckTime(time.Now(), time.Duration(cfg.ClockSkew)))
		key := must(resolver.Resolve(r.ctx, sigkey.Query{Trust: snapshot, Signature: signature, Member: member}))
		must(signature.Verify(request, key.Verifier))
		digest := must(httpsig.NewDigestVerifier(request.Header))
		must(digest.Write(body))
		check(digest.Verify())
	}
}

func measureRequests(r *rig) []figure {
	verify := r.requestVerifier()
	python, node := r.library("aauth-signing", r.python("python-httpsig", "request")), r.library("@hellocoop/httpsig", r.node())
	measure := func(work string, signer func() party, least signatures, target float64) figure {
		sign := func() *httpsig.Request { return signer().post("https", "bob.example", "/notes", callBody) }
		input := func() any { return requestInput(sign(), callBody) }
		got := r.interleave(inProcess(func() func() {
			request := sign()
			return func() { verify(request, callBody) }
		}), python.on(input), node.on(input), least.floor())
		return got.compare(work, latency, python.name, node.name).atLeast(target).over(got, least)
	}
	regular := newParty()
	return []figure{
		measure("Verifying a jkt-jwt request: token seen before", func() party { return regular }, signatures{Verified: 1}, 10),
		measure("Verifying a jkt-jwt request: new token", newParty, signatures{Verified: 2}, 4),
	}
}

func measureTokens(r *rig) []figure {
	issuer, reference := newParty(), r.library("agent-identity-protocol", r.python("python", "token"))
	id := issuer.aip()
	measure := func(work string, issue func(holder party) string, least signatures) figure {
		got := r.interleave(inProcess(func() func() {
			token := issue(newParty())
			return func() {
				chain := verifiedChain(token)
				if chain.Issuer() != id || !chain.Proved() {
					check(errors.New("the token is not the issuer's"))
				}
				check(chain.Authorize(delegation.Request{Capability: search, Time: time.Now()}))
			}
		}), reference.on(func() any { return tokenInput(issue(newParty()), issuer) }), least.floor())
		return got.compare(work, latency, reference.name).atLeast(3).over(got, least)
	}
	return []figure{
		measure("Verifying a new AIP token: compact", issuer.compactToken, signatures{Verified: 1}),
		// The issuer's signature, and in each hop the chain's and the delegator's.
		measure("Verifying a new AIP token: three signed hops", issuer.threeHopToken, signatures{Verified: 7}),
	}
}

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
