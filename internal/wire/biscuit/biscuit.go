// Package biscuit reads and writes Biscuit 3.3 tokens with Ed25519 keys. Start with [New] and [Parse].
//
// biscuit-go supplies the protobuf messages, with which tokens are written and
// their container is read. Its own reader knows neither arrays nor third-party
// blocks, and a hostile token can make it panic. A block's content is read field
// by field, and a feature that is left out is refused by name: were it skipped,
// `reject if` would read as `check if`.
package biscuit

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

// MaxBlocks bounds a token, the authority block included.
const MaxBlocks = 32

// A Token is a parsed Biscuit. It is immutable, and none of it can be trusted before [Token.Verify].
type Token struct {
	Blocks  []Block // the authority block first
	message *pb.Biscuit
}

// A Block is one link of a token.
type Block struct {
	// Signature is by the key that the block before names, or by the root. It
	// is also Biscuit's revocation id.
	Signature []byte
	// External is a third party's signature, or nil. Only [Block.SignedBy] checks it.
	External []byte

	content     []byte
	nextKey     []byte
	externalKey []byte
	previous    []byte // the Signature of the block before
	version     uint64 // of the signed payload
}

// Parse reads the container, and leaves the blocks' content to [Token.Programs].
func Parse(data []byte) (*Token, error) {
	t := &Token{message: new(pb.Biscuit)}
	if err := unmarshal(data, t.message); err != nil {
		return nil, err
	}
	if err := noUnknown(t.message, t.message.Proof); err != nil {
		return nil, err
	}
	if len(t.message.Blocks) >= MaxBlocks {
		return nil, fault.Limitf("the token is over the limit of %d blocks", MaxBlocks)
	}
	if len(t.message.Proof.GetNextSecret()) != ed25519.SeedSize && len(t.message.Proof.GetFinalSignature()) == 0 {
		return nil, errors.New("the proof is neither a seal nor a secret of 32 bytes")
	}
	t.Blocks = make([]Block, 0, 1+len(t.message.Blocks))
	var previous []byte
	for i, signed := range append([]*pb.SignedBlock{t.message.Authority}, t.message.Blocks...) {
		block, err := parseBlock(signed, previous)
		if err != nil {
			return nil, fmt.Errorf("block %d: %w", i, err)
		}
		t.Blocks, previous = append(t.Blocks, block), block.Signature
	}
	return t, nil
}

func parseBlock(signed *pb.SignedBlock, previous []byte) (b Block, err error) {
	b = Block{Signature: signed.Signature, content: signed.Block, previous: previous}
	if b.nextKey, err = rawKey(signed.NextKey); err != nil {
		return b, err
	}
	extra, err := signedSchema.read(unknown(signed))
	if err != nil {
		return b, err
	}
	if external := extra.get(fieldExternal); external.number != 0 {
		if b.External, b.externalKey, err = parseExternal(external.bytes); err != nil {
			return b, err
		}
	}
	b.version = extra.get(fieldPayloadVersion).varint
	switch {
	case len(b.Signature) != ed25519.SignatureSize:
		return b, errors.New("the signature does not have 64 bytes")
	case b.version > 1:
		return b, fmt.Errorf("signature version %d is not supported", b.version)
	case b.External != nil && (previous == nil || b.version == 0):
		return b, errors.New("a third-party block has signature version 1 and is never the first")
	}
	return b, nil
}

func parseExternal(data []byte) (signature, key []byte, err error) {
	parts, err := externalSchema.read(data)
	if err != nil {
		return nil, nil, err
	}
	var public pb.PublicKey
	if err := unmarshal(parts.get(fieldExternalKey).bytes, &public); err != nil {
		return nil, nil, err
	}
	if key, err = rawKey(&public); err != nil {
		return nil, nil, err
	}
	signature = parts.get(fieldExternalSignature).bytes
	if len(signature) != ed25519.SignatureSize {
		return nil, nil, errors.New("the third party's signature does not have 64 bytes")
	}
	return signature, key, nil
}

func rawKey(key *pb.PublicKey) ([]byte, error) {
	if key.GetAlgorithm() != pb.PublicKey_Ed25519 {
		return nil, errors.New("a key other than Ed25519, such as secp256r1, is not supported")
	}
	if len(key.Key) != ed25519.PublicKeySize {
		return nil, errors.New("a key does not have 32 bytes")
	}
	return key.Key, noUnknown(key)
}

// Verify checks the chain of signatures and the proof that no block was cut
// off, and returns the root that signed the token. It says nothing of who
// added the later blocks.
func (t *Token) Verify(roots []keys.PublicKey) (root keys.PublicKey, err error) {
	payload := t.Blocks[0].payload()
	i := slices.IndexFunc(roots, func(key keys.PublicKey) bool {
		return key.Algorithm() == keys.Ed25519 && key.Verify(payload, t.Blocks[0].Signature)
	})
	if i < 0 {
		return root, errors.New("block 0 is not signed by a current key of the issuer")
	}
	for n, block := range t.Blocks[1:] {
		if !t.Blocks[n].nextKeySigned(block.payload(), block.Signature) {
			return root, fmt.Errorf("block %d was not appended to the block before it", n+1)
		}
	}
	if !t.proofFits() {
		return root, errors.New("the proof does not fit the last block")
	}
	return roots[i], nil
}

func (t *Token) proofFits() bool {
	last := t.Blocks[len(t.Blocks)-1]
	if secret := t.message.Proof.GetNextSecret(); secret != nil {
		return bytes.Equal(voi.NewKeyFromSeed(secret)[ed25519.SeedSize:], last.nextKey)
	}
	return last.nextKeySigned(last.sealPayload(), t.message.Proof.GetFinalSignature())
}

// strict refuses a small-order key, as [keys.PublicKey.Verify] does. A next key
// is used once, and making a PublicKey of it would decode it twice.
var strict = &voi.Options{Verify: &voi.VerifyOptions{CofactorlessVerify: true}}

func (b Block) nextKeySigned(payload, signature []byte) bool {
	return voi.VerifyWithOptions(b.nextKey, payload, signature, strict)
}

// SignedBy returns the candidate that signed b, in this place, as a third party.
func (b Block) SignedBy(candidates []keys.PublicKey) (keys.PublicKey, bool) {
	for _, key := range candidates {
		if raw, ok := key.Crypto().(ed25519.PublicKey); ok && bytes.Equal(raw, b.externalKey) {
			return key, key.Verify(b.externalPayload(), b.External)
		}
	}
	return keys.PublicKey{}, false
}

// Little-endian numbers in what is signed.
const (
	algorithmEd25519 = "\x00\x00\x00\x00"
	versionOne       = "\x01\x00\x00\x00"
)

func (b Block) payload() []byte {
	if b.version == 0 {
		return slices.Concat(b.content, []byte(algorithmEd25519), b.nextKey)
	}
	parts := [][]byte{
		[]byte("\x00BLOCK\x00\x00VERSION\x00" + versionOne + "\x00PAYLOAD\x00"), b.content,
		[]byte("\x00ALGORITHM\x00" + algorithmEd25519 + "\x00NEXTKEY\x00"), b.nextKey,
	}
	if b.previous != nil {
		parts = append(parts, []byte("\x00PREVSIG\x00"), b.previous)
	}
	if b.External != nil {
		parts = append(parts, []byte("\x00EXTERNALSIG\x00"), b.External)
	}
	return slices.Concat(parts...)
}

func (b Block) externalPayload() []byte {
	return slices.Concat([]byte("\x00EXTERNAL\x00\x00VERSION\x00"+versionOne+"\x00PAYLOAD\x00"), b.content,
		[]byte("\x00PREVSIG\x00"), b.previous)
}

func (b Block) sealPayload() []byte {
	return slices.Concat(b.content, []byte(algorithmEd25519), b.nextKey, b.Signature)
}
