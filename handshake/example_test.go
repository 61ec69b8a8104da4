package handshake_test

import (
	"crypto/rand"
	"fmt"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

func Example() {
	configure := func(name string, key keys.Signer, pin keys.PublicKey) handshake.Config {
		ours, _ := manifest.Sign(manifest.Manifest{
			DisplayName:         name,
			HandshakeEndpoint:   "https://" + name + ".example/aitp/handshake/hello",
			OfferedCapabilities: []string{"read", "write"},
			PublishedAt:         time.Now(),
			ExpiresAt:           time.Now().Add(24 * time.Hour),
		}, key, rand.Reader)
		return handshake.Config{Signer: key, Manifest: ours, Policy: func(p handshake.Peer) ([]string, bool) {
			return []string{"read"}, p.AID.Key() == pin
		}}
	}
	receive := func(message []byte) *handshake.Envelope {
		e, _ := handshake.ParseEnvelope(message, time.Now())
		return e
	}
	aliceKey, _ := keys.Generate(keys.Ed25519)
	bobKey, _ := keys.Generate(keys.ES256)
	alice := configure("alice", aliceKey, bobKey.Public())
	bob := configure("bob", bobKey, aliceKey.Public())

	initiator, hello, _ := handshake.Initiate(alice, bob.Manifest)
	responder, ack, _ := handshake.Respond(bob, receive(hello))
	commit, _ := initiator.ConsumeAck(receive(ack))
	_, commitAck, _ := responder.ConsumeCommit(receive(commit))
	session, _ := initiator.ConsumeCommitAck(receive(commitAck))

	fmt.Println(session.Peer.Subject, "grants", session.Held.Grants)
	// Output: bob grants [read]
}
