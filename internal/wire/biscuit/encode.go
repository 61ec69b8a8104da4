package biscuit

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

// ErrSealed is the error of appending to a sealed token.
var ErrSealed = errors.New("the token is sealed, so nothing can be added to it")

// New returns a token whose one block is signed by root, an Ed25519 key.
func New(root keys.Signer, p datalog.Program) ([]byte, error) {
	content, err := encode(p, nil)
	if err != nil {
		return nil, err
	}
	signed, proof, err := Block{content: content}.sign(root)
	if err != nil {
		return nil, err
	}
	return proto.Marshal(&pb.Biscuit{Authority: signed, Proof: proof})
}

// Append returns t with a third-party block, signed by an Ed25519 key.
func (t *Token) Append(signer keys.Signer, p datalog.Program) ([]byte, error) {
	secret := t.message.Proof.GetNextSecret()
	if secret == nil {
		return nil, ErrSealed
	}
	carrier, err := keys.FromSeed(keys.Ed25519, secret)
	if err != nil {
		return nil, err
	}
	// Ed25519 is deterministic. Without a nonce, two blocks with equal content
	// would have one signature, and could not be revoked apart.
	content, err := encode(p, new(rand.Text()))
	if err != nil {
		return nil, err
	}
	block := Block{content: content, previous: t.Blocks[len(t.Blocks)-1].Signature}
	block.externalKey, _ = signer.Public().Crypto().(ed25519.PublicKey)
	if block.External, err = signer.Sign(block.externalPayload()); err != nil {
		return nil, err
	}
	signed, proof, err := block.sign(carrier)
	if err != nil {
		return nil, err
	}
	m := t.message
	return proto.Marshal(&pb.Biscuit{RootKeyId: m.RootKeyId, Authority: m.Authority, Blocks: append(slices.Clip(m.Blocks), signed), Proof: proof})
}

// sign gives b a new next key, whose secret is the proof.
func (b Block) sign(signer keys.Signer) (*pb.SignedBlock, *pb.Proof, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	b.nextKey, b.version = public, 1
	signature, err := signer.Sign(b.payload())
	if err != nil {
		return nil, nil, err
	}
	var extra []byte
	if b.External != nil {
		key, err := proto.Marshal(publicKey(b.externalKey))
		if err != nil {
			return nil, nil, err
		}
		extra = appendField(nil, fieldExternal, appendField(appendField(nil, fieldExternalSignature, b.External), fieldExternalKey, key))
	}
	extra = protowire.AppendVarint(protowire.AppendTag(extra, fieldPayloadVersion, protowire.VarintType), b.version)
	signed := &pb.SignedBlock{Block: b.content, NextKey: publicKey(public), Signature: signature}
	signed.ProtoReflect().SetUnknown(extra)
	return signed, &pb.Proof{Content: &pb.Proof_NextSecret{NextSecret: private.Seed()}}, nil
}

func publicKey(raw []byte) *pb.PublicKey {
	return &pb.PublicKey{Algorithm: pb.PublicKey_Ed25519.Enum(), Key: raw}
}

// encode returns a block with a symbol table of its own.
func encode(p datalog.Program, context *string) ([]byte, error) {
	e := new(encoder)
	m := &pb.Block{
		Version: new(uint32(newestVersion)), Context: context,
		FactsV2: each(p.Facts, e.fact), RulesV2: each(p.Rules, e.rule), ChecksV2: each(p.Checks, e.check),
	}
	m.Symbols = e.symbols.added
	data, err := proto.Marshal(m)
	return data, cmp.Or(e.err, err)
}

func each[From, To any](list []From, convert func(From) To) (out []To) {
	for _, item := range list {
		out = append(out, convert(item))
	}
	return out
}

type encoder struct {
	symbols symbols
	err     error
}

func (e *encoder) symbol(s string) uint64 {
	number, _ := e.symbols.intern(s)
	return number
}

func (e *encoder) fact(p datalog.Predicate) *pb.FactV2 { return &pb.FactV2{Predicate: e.predicate(p)} }

func (e *encoder) check(c datalog.Check) *pb.CheckV2 {
	return &pb.CheckV2{Queries: each(c, func(q datalog.Query) *pb.RuleV2 {
		return e.rule(datalog.Rule{Head: datalog.Predicate{Name: "query"}, Query: q})
	})}
}

func (e *encoder) rule(r datalog.Rule) *pb.RuleV2 {
	return &pb.RuleV2{Head: e.predicate(r.Head), Body: each(r.Body, e.predicate), Expressions: each(r.Where, e.expression)}
}

func (e *encoder) predicate(p datalog.Predicate) *pb.PredicateV2 {
	return &pb.PredicateV2{Name: new(e.symbol(p.Name)), Terms: each(p.Terms, e.term)}
}

func (e *encoder) expression(x *datalog.Expr) *pb.ExpressionV2 {
	return &pb.ExpressionV2{Ops: e.postfix(nil, x)}
}

func (e *encoder) postfix(ops []*pb.Op, x *datalog.Expr) []*pb.Op {
	if x.Term != nil {
		return append(ops, &pb.Op{Content: &pb.Op_Value{Value: e.term(x.Term)}})
	}
	ops = e.postfix(ops, x.Left)
	if x.Right == nil {
		kind := pb.OpUnary_Kind(slices.Index(unaryOps, x.Op))
		return append(ops, &pb.Op{Content: &pb.Op_Unary{Unary: &pb.OpUnary{Kind: &kind}}})
	}
	kind := pb.OpBinary_Kind(slices.Index(binaryOps, x.Op))
	return append(e.postfix(ops, x.Right), &pb.Op{Content: &pb.Op_Binary{Binary: &pb.OpBinary{Kind: &kind}}})
}

func (e *encoder) term(term datalog.Term) *pb.TermV2 {
	m := new(pb.TermV2)
	switch term := term.(type) {
	case datalog.Variable:
		m.Content = &pb.TermV2_Variable{Variable: uint32(e.symbol(string(term)))}
	case datalog.String:
		m.Content = &pb.TermV2_String_{String_: e.symbol(string(term))}
	case datalog.Integer:
		m.Content = &pb.TermV2_Integer{Integer: int64(term)}
	case datalog.Date:
		m.Content = &pb.TermV2_Date{Date: uint64(term)}
	case datalog.Bytes:
		m.Content = &pb.TermV2_Bytes{Bytes: []byte(term)}
	case datalog.Bool:
		m.Content = &pb.TermV2_Bool{Bool: bool(term)}
	case datalog.Set:
		m.Content = &pb.TermV2_Set{Set: &pb.TermSet{Set: each(term, e.term)}}
	case datalog.Array:
		data, err := proto.Marshal(&pb.TermSet{Set: each(term, e.term)})
		e.err = cmp.Or(e.err, err)
		m.ProtoReflect().SetUnknown(appendField(nil, fieldArray, data))
	}
	return m
}
