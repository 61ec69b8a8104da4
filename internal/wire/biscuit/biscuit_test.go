package biscuit

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func anyText(string) error { return nil }

var (
	root    = must(keys.FromSeed(keys.Ed25519, bytes.Repeat([]byte{1}, 32)))
	party   = must(keys.FromSeed(keys.Ed25519, bytes.Repeat([]byte{2}, 32)))
	program = must(datalog.Parse(`f("a", -1, true, hex:00, 2026-01-01T00:00:00Z); g($x) <- read($x), !({1}.length() != $x);
		check if tool($t), ["a", "read"].contains($t) or g(1)`))
)

func verified(data []byte, key keys.PublicKey) (*Token, error) {
	token, err := Parse(data)
	if err == nil {
		_, err = token.Verify([]keys.PublicKey{key})
	}
	return token, err
}

func chain(blocks int) []byte {
	data := must(New(root, program))
	for range blocks - 1 {
		data = must(must(Parse(data)).Append(party, program))
	}
	return data
}

func edited(data []byte, edit func(*pb.Biscuit)) []byte {
	m := must(Parse(data)).message
	edit(m)
	return must(proto.MarshalOptions{AllowPartial: true}.Marshal(m))
}

func TestRoundTrip(t *testing.T) {
	token := must(Parse(chain(3)))
	both := []keys.PublicKey{party.Public(), root.Public()}
	assert.Equal(t, root.Public(), must(token.Verify(both)))
	for _, p := range must(token.Programs(anyText)) {
		assert.Equal(t, program, p)
	}
	signer, ok := token.Blocks[2].SignedBy(both)
	assert.True(t, ok)
	assert.Equal(t, party.Public(), signer)
	_, ok = token.Blocks[2].SignedBy(both[1:])
	assert.False(t, ok)
	_, ok = token.Blocks[0].SignedBy(both)
	assert.False(t, ok)
}

func TestAppendKeepsTheRootKeyID(t *testing.T) {
	data := edited(chain(1), func(m *pb.Biscuit) { m.RootKeyId = new(uint32(7)) })
	token := must(verified(must(must(Parse(data)).Append(party, program)), root.Public()))
	assert.EqualValues(t, 7, token.message.GetRootKeyId())
}

func TestSealedTokenVerifiesAndTakesNoBlock(t *testing.T) {
	data := chain(2)
	token := must(verified(edited(data, func(m *pb.Biscuit) {
		carrier := must(keys.FromSeed(keys.Ed25519, m.Proof.GetNextSecret()))
		m.Proof.Content = &pb.Proof_FinalSignature{FinalSignature: must(carrier.Sign(must(Parse(data)).Blocks[1].sealPayload()))}
	}), root.Public()))
	_, err := token.Append(party, program)
	assert.ErrorIs(t, err, ErrSealed)
}

func TestNoByteCanChange(t *testing.T) {
	data := chain(2)
	for i := range data {
		changed := slices.Clone(data)
		changed[i] ^= 1
		if token, err := verified(changed, root.Public()); err == nil {
			_, ok := token.Blocks[1].SignedBy([]keys.PublicKey{party.Public()})
			assert.False(t, ok, "byte %d", i)
		}
	}
}

func TestBrokenContainers(t *testing.T) {
	for want, edit := range map[string]func(*pb.Biscuit){
		"proof does not fit":        func(m *pb.Biscuit) { m.Blocks = m.Blocks[:1] },
		"the proof does not fit":    func(m *pb.Biscuit) { m.Proof.Content = &pb.Proof_FinalSignature{FinalSignature: []byte{1}} },
		"block 1 was not appended":  func(m *pb.Biscuit) { slices.Reverse(m.Blocks) },
		"secret of 32 bytes":        func(m *pb.Biscuit) { m.Proof.Content = &pb.Proof_NextSecret{NextSecret: []byte{1}} },
		"not a Biscuit":             func(m *pb.Biscuit) { m.Proof = nil },
		"does not have 32 bytes":    func(m *pb.Biscuit) { m.Authority.NextKey.Key = []byte{1} },
		"is never the first":        func(m *pb.Biscuit) { m.Authority = m.Blocks[0] },
		"limit of 32 blocks":        func(m *pb.Biscuit) { m.Blocks = slices.Repeat(m.Blocks, MaxBlocks/2) },
		"signature version 2":       func(m *pb.Biscuit) { m.Authority.ProtoReflect().SetUnknown([]byte{5 << 3, 2}) },
		"SignedBlock is repeated":   func(m *pb.Biscuit) { m.Authority.ProtoReflect().SetUnknown([]byte{5 << 3, 1, 5 << 3, 1}) },
		"field 9 of Biscuit is not": func(m *pb.Biscuit) { m.ProtoReflect().SetUnknown([]byte{9 << 3, 1}) },
	} {
		_, err := verified(edited(chain(3), edit), root.Public())
		assert.ErrorContains(t, err, want)
	}
}

// Under the identity point, a signature of the identity point and zero fits any message.
func TestSmallOrderNextKeySignsNothing(t *testing.T) {
	point := append([]byte{1}, make([]byte, 31)...)
	assert.False(t, Block{nextKey: point}.nextKeySigned([]byte("any"), append(point, make([]byte, 32)...)))
}

func read(content []byte) ([]datalog.Program, error) {
	return (&Token{Blocks: []Block{{content: content}}}).Programs(anyText)
}

func TestBrokenBlocks(t *testing.T) {
	ops := func(m *pb.Block) *[]*pb.Op { return &m.RulesV2[0].Expressions[0].Ops }
	for want, edit := range map[string]func(*pb.Block){
		"block version 2 is not supported": func(m *pb.Block) { m.Version = new(uint32(2)) },
		"block version 7 is not supported": func(m *pb.Block) { m.Version = new(uint32(7)) },
		"symbol is repeated":               func(m *pb.Block) { m.Symbols = append(m.Symbols, "read") },
		"not UTF-8":                        func(m *pb.Block) { m.Symbols[1] = "\xff" },
		"symbol is not defined":            func(m *pb.Block) { m.Symbols = m.Symbols[:1] },
		"exactly one value":                func(m *pb.Block) { m.FactsV2[0].Predicate.Terms[0].Content = nil },
		"a check is empty":                 func(m *pb.Block) { m.ChecksV2[0].Queries = nil },
		"lacks an operand":                 func(m *pb.Block) { *ops(m) = (*ops(m))[1:] },
		"left over":                        func(m *pb.Block) { *ops(m) = slices.Repeat(*ops(m), 2) },
		"an operation is empty":            func(m *pb.Block) { (*ops(m))[0].Content = nil },
		"Block is repeated":                func(m *pb.Block) { m.ProtoReflect().SetUnknown([]byte{3 << 3, 3}) },
		"has the wrong type":               func(m *pb.Block) { m.ProtoReflect().SetUnknown([]byte{4 << 3, 0}) },
		"field 99 of Block":                func(m *pb.Block) { m.ProtoReflect().SetUnknown(appendField(nil, 99, nil)) },
		"not a Biscuit":                    func(m *pb.Block) { m.ProtoReflect().SetUnknown([]byte{4<<3 | 2, 9}) },
		"without exactly one value":        func(m *pb.Block) { m.FactsV2[0].Predicate.Terms[0].ProtoReflect().SetUnknown([]byte{2 << 3, 1}) },
		"a map is not supported": func(m *pb.Block) {
			m.FactsV2[0].Predicate.Terms[0].ProtoReflect().SetUnknown(appendField(nil, 10, nil))
		},
		"text is over the limit": func(m *pb.Block) {
			m.Symbols[1], m.FactsV2 = strings.Repeat("a", datalog.MaxString), slices.Repeat(m.FactsV2, 200)
		},
	} {
		var m pb.Block
		require.NoError(t, proto.Unmarshal(must(encode(program, nil)), &m))
		edit(&m)
		_, err := read(must(proto.Marshal(&m)))
		assert.ErrorContains(t, err, want)
	}
}

// Whatever verifies has the blocks that were signed.
func FuzzParse(f *testing.F) {
	f.Add(chain(1))
	f.Add(chain(3))
	f.Fuzz(func(t *testing.T, data []byte) {
		if token, err := verified(data, root.Public()); err == nil {
			require.Equal(t, must(encode(program, nil)), token.Blocks[0].content)
		}
	})
}

// A block that is read can be written again, and runs to an end.
func FuzzPrograms(f *testing.F) {
	f.Add(must(encode(program, nil)))
	f.Add(must(encode(must(datalog.Parse(`s("a"); check if s($s), ($s + "b").matches("a.") && {1}.union({2}).contains(4 / 2)`)), nil)))
	f.Fuzz(func(t *testing.T, content []byte) {
		programs, err := read(content)
		if err != nil {
			require.Nil(t, programs)
			return
		}
		require.NoError(t, proto.Unmarshal(content, new(pb.Block)), "biscuit-go's schema refuses it")
		again := must(read(must(encode(programs[0], nil))))
		require.Equal(t, programs[0].Statements(), again[0].Statements())
		require.Equal(t, datalog.Run(programs, nil), datalog.Run(again, nil))
	})
}
