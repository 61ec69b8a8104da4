package delegation

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"github.com/stretchr/testify/assert"
	"google.golang.org/protobuf/proto"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/biscuit"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func signer(name string) Signer {
	seed := sha256.Sum256([]byte(name))
	key := must(keys.FromSeed(keys.Ed25519, seed[:]))
	return Signer{must(identity.NewAIP(key.Public())), key}
}

var (
	alice, bob, carol, dave, eve = signer("alice"), signer("bob"), signer("carol"), signer("dave"), signer("eve")

	epoch = time.Date(2026, 3, 22, 12, 0, 0, 0, time.UTC)
	done  = Completion{Status: "completed", ResultHash: "sha256:" + strings.Repeat("ab", 32)}
)

func verify(text string, opts VerifyOptions) (*Chain, error) {
	token, err := Parse(text)
	if err != nil {
		return nil, err
	}
	return token.Verify(opts)
}

// chainOf verifies a token that was just made.
func chainOf(text string, err error) *Chain { return must(verify(must(text, err), VerifyOptions{})) }

// toBob is limited in every dimension, and lasts ten minutes.
func toBob() *Chain {
	return chainOf(Issue(alice, Grant{
		To: bob.ID, Scope: []string{"tool:search", "tool:read*"}, Domains: []string{"research", "news"},
		Budget: new(USD(500)), Expires: epoch.Add(10 * time.Minute), Principal: "ann",
	}, epoch))
}

func pass(c *Chain, from, to Signer) *Chain {
	return chainOf(c.Delegate(from, Grant{To: to.ID, Context: "a subtask"}, epoch))
}

func call(capability string) Request { return Request{Capability: capability, Time: epoch} }

func refused(t *testing.T, err error, code fault.Code, reason string) {
	t.Helper()
	if assert.ErrorContains(t, err, reason) {
		assert.Equal(t, code, fault.CodeOf(err), err)
	}
}

func errOf[T any](_ T, err error) error { return err }

// The rest makes tokens as an attacker would, with none of the checks.

func source(text string) datalog.Program {
	return must(datalog.Parse(strings.NewReplacer(
		"ALICE", quoted(alice), "BOB", quoted(bob), "CAROL", quoted(carol), "DAVE", quoted(dave), "EVE", quoted(eve),
		"HOP", fmt.Sprintf(`delegator(%s); delegate(%s); context("why")`, quoted(bob), quoted(dave)),
		"DONE", fmt.Sprintf(`status("completed"); result_hash(%q); verification_status("self_reported")`, done.ResultHash),
	).Replace(text)))
}

func quoted(s Signer) string { return `"` + s.ID.String() + `"` }

func forgeRoot(s Signer, text string) string {
	return base64.URLEncoding.EncodeToString(must(biscuit.New(s.Key, source(text))))
}

func forge(parent string, s Signer, text string) string {
	token := must(biscuit.Parse(must(base64.URLEncoding.DecodeString(parent))))
	return base64.URLEncoding.EncodeToString(must(token.Append(s.Key, source(text))))
}

func message(text string) *pb.Biscuit {
	m := new(pb.Biscuit)
	must(0, proto.Unmarshal(must(base64.URLEncoding.DecodeString(text)), m))
	return m
}

// wrap appends a block to a token of one block, as anyone who has seen the token can.
func wrap(parent string, signed *pb.SignedBlock, external []byte) string {
	m := message(parent)
	public, private, _ := ed25519.GenerateKey(nil)
	payload := "\x00BLOCK\x00\x00VERSION\x00\x01\x00\x00\x00\x00PAYLOAD\x00" + string(signed.Block) +
		"\x00ALGORITHM\x00\x00\x00\x00\x00\x00NEXTKEY\x00" + string(public) + "\x00PREVSIG\x00" + string(m.Authority.Signature)
	if external != nil {
		payload += "\x00EXTERNALSIG\x00" + string(external)
	}
	signed.NextKey.Key, signed.Signature = public, ed25519.Sign(ed25519.NewKeyFromSeed(m.Proof.GetNextSecret()), []byte(payload))
	m.Blocks, m.Proof.Content = append(m.Blocks, signed), &pb.Proof_NextSecret{NextSecret: private.Seed()}
	return base64.URLEncoding.EncodeToString(must(proto.Marshal(m)))
}

// move puts the first delegation of from after parent.
func move(from, parent *Chain) string {
	return wrap(parent.Text, message(from.Text).Blocks[0], from.biscuit.Blocks[1].External)
}

// unsigned appends an ordinary block of facts, given as names and strings in turn.
func unsigned(parent *Chain, facts ...string) string {
	signed, first, block := message(parent.Text).Authority, new(pb.Block), &pb.Block{Version: new(uint32(3))}
	must(0, proto.Unmarshal(signed.Block, first))
	symbol := func(s string) uint64 {
		if !slices.Contains(slices.Concat(first.Symbols, block.Symbols), s) {
			block.Symbols = append(block.Symbols, s)
		}
		return uint64(1024 + slices.Index(slices.Concat(first.Symbols, block.Symbols), s))
	}
	for pair := range slices.Chunk(facts, 2) {
		term := &pb.TermV2{Content: &pb.TermV2_String_{String_: symbol(pair[1])}}
		block.FactsV2 = append(block.FactsV2, &pb.FactV2{Predicate: &pb.PredicateV2{Name: new(symbol(pair[0])), Terms: []*pb.TermV2{term}}})
	}
	signed.Block = must(proto.Marshal(block))
	return wrap(parent.Text, signed, nil)
}
