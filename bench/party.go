package main

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"net/http"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// A party is an agent with no daemon: a root key, and a key that signs its requests.
type party struct {
	root, key *keys.PrivateKey
	jwt       string
}

func newParty() party {
	root, key := must(keys.Generate(keys.Ed25519)), must(keys.Generate(keys.Ed25519))
	return party{root, key, must(httpsig.IssueJKTJWT(root, key.Public(), time.Now(), time.Hour))}
}

func (p party) aid() identity.AID { return must(identity.NewAID(p.root.Public())) }
func (p party) aip() identity.AIP { return must(identity.NewAIP(p.root.Public())) }

// trusting returns p's side of a handshake with one key, vouchers included.
func (p party) trusting(peer keys.PublicKey) handshake.Config {
	offers, now := []string{"call"}, time.Now()
	return handshake.Config{
		Signer: p.root,
		Manifest: must(manifest.Sign(manifest.Manifest{
			DisplayName: "agent", HandshakeEndpoint: "https://agent.invalid/hello",
			OfferedCapabilities: offers, PublishedAt: now, ExpiresAt: now.Add(24 * time.Hour),
		}, p.root, rand.Reader)),
		Policy:      func(other handshake.Peer) ([]string, bool) { return offers, other.AID.Key() == peer },
		MayDelegate: func(handshake.Peer) bool { return true },
	}
}

func envelope(message []byte) *handshake.Envelope {
	return must(handshake.ParseEnvelope(message, time.Now()))
}

// shakeHands plays the initiator. exchange delivers a message, and returns the reply.
func shakeHands(cfg handshake.Config, peer *manifest.Manifest, exchange func([]byte) []byte) *handshake.TCT {
	initiator, hello, err := handshake.Initiate(cfg, peer)
	check(err)
	commit := must(initiator.ConsumeAck(envelope(exchange(hello))))
	held := must(initiator.ConsumeCommitAck(envelope(exchange(commit)))).Held
	if len(held.Grants) == 0 {
		check(errors.New("the handshake granted nothing"))
	}
	return held
}

// post returns a request that is signed under jkt-jwt. The signature also
// covers each further field, given as a lower-case name and then its value.
func (p party) post(scheme, authority, path string, body []byte, fields ...string) *httpsig.Request {
	r := &httpsig.Request{Method: http.MethodPost, Scheme: scheme, Authority: authority, Target: path, Header: http.Header{}}
	params := httpsig.Params{Components: []string{"@method", "@authority", "@path"}, Created: time.Now(), Nonce: rand.Text()}
	fields = append(fields,
		"content-type", "application/json",
		"content-digest", httpsig.ContentDigest(sha256.Sum256(body)),
		"signature-key", httpsig.JKTJWTField("sig", p.jwt))
	for i := 0; i < len(fields); i += 2 {
		r.Header.Set(fields[i], fields[i+1])
		params.Components = append(params.Components, fields[i])
	}
	check(httpsig.Sign(r, p.key, params))
	return r
}

const search = "tool:search"

func (p party) signer() delegation.Signer { return delegation.Signer{ID: p.aip(), Key: p.root} }

func (p party) compactToken(to party) string {
	return must(delegation.IssueCompact(p.signer(), delegation.Grant{To: to.aip(), Scope: []string{search}}, time.Now()))
}

// threeHopToken is issued by p, and delegated three times on its way to holder.
func (p party) threeHopToken(holder party) string {
	hands := []party{newParty(), newParty(), newParty(), holder}
	token := must(delegation.Issue(p.signer(), delegation.Grant{To: hands[0].aip(), Scope: []string{"tool:browse", search}}, time.Now()))
	for i, to := range hands[1:] {
		grant := delegation.Grant{To: to.aip(), Scope: []string{search}, Context: "a part of the task"}
		token = must(verifiedChain(token).Delegate(hands[i].signer(), grant, time.Now()))
	}
	return token
}

func verifiedChain(token string) *delegation.Chain {
	return must(must(delegation.Parse(token)).Verify(delegation.VerifyOptions{}))
}
