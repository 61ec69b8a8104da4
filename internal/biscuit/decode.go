package biscuit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	core "github.com/biscuit-auth/biscuit-go/v2/datalog"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/parley-agents/parley/internal/datalog"
)

// maxExpanded bounds a token's text with its symbols written out. A few bytes
// can name a long symbol, any number of times.
const maxExpanded = 128 << 10

// Programs returns the valid content of each block. It hands vet every name and
// string that the token defines.
func (t *Token) Programs(vet func(string) error) ([]datalog.Program, error) {
	programs := make([]datalog.Program, len(t.Blocks))
	shared, d := new(symbols), &decoder{vet: vet}
	for i, block := range t.Blocks {
		if d.symbols = shared; block.External != nil {
			d.symbols = new(symbols)
		}
		if programs[i] = d.block(block); d.err == nil {
			d.err = programs[i].Validate()
		}
		if d.err != nil {
			return nil, fmt.Errorf("block %d: %w", i, d.err)
		}
	}
	return programs, nil
}

// symbols holds the strings that a token adds to Biscuit's defaults.
type symbols struct {
	added []string
	index map[string]int
}

// intern returns the number of s, and whether it had one before.
func (t *symbols) intern(s string) (number uint64, known bool) {
	if i := slices.Index(core.DEFAULT_SYMBOLS[:], s); i >= 0 {
		return uint64(i), true
	}
	i, known := t.index[s]
	if !known {
		if t.index == nil {
			t.index = map[string]int{}
		}
		i = len(t.added)
		t.index[s], t.added = i, append(t.added, s)
	}
	return uint64(core.OFFSET + i), known
}

func (t *symbols) lookup(number uint64) (string, bool) {
	if number < uint64(len(core.DEFAULT_SYMBOLS)) {
		return core.DEFAULT_SYMBOLS[number], true
	}
	if i := number - uint64(core.OFFSET); i < uint64(len(t.added)) {
		return t.added[i], true
	}
	return "", false
}

// A decoder keeps its first error. What it returns after one is not used.
type decoder struct {
	vet      func(string) error
	symbols  *symbols
	expanded int
	err      error
}

func (d *decoder) note(err error) { d.err = cmp.Or(d.err, err) }

func each[From, To any](list []From, convert func(From) To) (out []To) {
	out = slices.Grow(out, len(list))
	for _, item := range list {
		out = append(out, convert(item))
	}
	return out
}

func (d *decoder) block(b Block) (p datalog.Program) {
	var m pb.Block
	if d.note(unmarshal(b.content, &m)); d.err != nil {
		return p
	}
	if v := m.GetVersion(); v < oldestVersion || v > newestVersion || b.External != nil && v < thirdPartyVersion {
		d.note(fmt.Errorf("block version %d is not supported", v))
	}
	d.note(noUnknown(&m))
	for _, s := range m.Symbols {
		if _, known := d.symbols.intern(s); known || !utf8.ValidString(s) {
			d.note(errors.New("a symbol is repeated or is not UTF-8"))
		}
		d.note(d.vet(s))
	}
	return datalog.Program{Facts: each(m.FactsV2, d.fact), Rules: each(m.RulesV2, d.rule), Checks: each(m.ChecksV2, d.check)}
}

func (d *decoder) symbol(number uint64) string {
	s, ok := d.symbols.lookup(number)
	if !ok {
		d.note(errors.New("a symbol is not defined"))
	}
	if d.expanded += len(s); d.expanded > maxExpanded && d.err == nil {
		d.err = fmt.Errorf("the token's text is over the limit of %d bytes", maxExpanded)
	}
	return s
}

func (d *decoder) fact(m *pb.FactV2) datalog.Predicate {
	d.note(noUnknown(m))
	return d.predicate(m.Predicate)
}

func (d *decoder) check(m *pb.CheckV2) datalog.Check {
	d.note(noUnknown(m))
	return each(m.Queries, func(query *pb.RuleV2) datalog.Query { return d.rule(query).Query })
}

func (d *decoder) rule(m *pb.RuleV2) datalog.Rule {
	d.note(noUnknown(m))
	return datalog.Rule{
		Head:  d.predicate(m.Head),
		Query: datalog.Query{Body: each(m.Body, d.predicate), Where: each(m.Expressions, d.expression)},
	}
}

func (d *decoder) predicate(m *pb.PredicateV2) datalog.Predicate {
	d.note(noUnknown(m))
	return datalog.Predicate{Name: d.symbol(m.GetName()), Terms: each(m.GetTerms(), d.term)}
}

func (d *decoder) term(m *pb.TermV2) datalog.Term {
	if set := m.GetSet(); set != nil {
		d.note(noUnknown(m))
		return datalog.Set(d.elements(set))
	}
	if data, ok := array(m); ok {
		var set pb.TermSet
		d.note(unmarshal(data, &set))
		return datalog.Array(d.elements(&set))
	}
	return d.scalar(m)
}

func array(m *pb.TermV2) (data []byte, ok bool) {
	if m.Content != nil {
		return nil, false
	}
	extra, _ := fields(unknown(m), wireTypes{fieldArray: protowire.BytesType}) // scalar names any other field
	v, ok := extra[fieldArray]
	return v.bytes, ok
}

func (d *decoder) elements(m *pb.TermSet) []datalog.Term {
	d.note(noUnknown(m))
	return each(m.Set, d.scalar)
}

func (d *decoder) scalar(m *pb.TermV2) datalog.Term {
	if _, nested := array(m); !nested {
		d.note(noUnknown(m))
	}
	switch c := m.Content.(type) {
	case *pb.TermV2_Variable:
		return datalog.Variable(d.symbol(uint64(c.Variable)))
	case *pb.TermV2_String_:
		return datalog.String(d.symbol(c.String_))
	case *pb.TermV2_Integer:
		return datalog.Integer(c.Integer)
	case *pb.TermV2_Date:
		return datalog.Date(c.Date)
	case *pb.TermV2_Bytes:
		return datalog.Bytes(c.Bytes)
	case *pb.TermV2_Bool:
		return datalog.Bool(c.Bool)
	}
	d.note(errors.New("an empty term or a nested collection is not supported"))
	return nil
}

// expression builds a tree from operations in postfix order.
func (d *decoder) expression(m *pb.ExpressionV2) *datalog.Expr {
	d.note(noUnknown(m))
	var stack []*datalog.Expr
	pop := func() (top *datalog.Expr) {
		if len(stack) == 0 {
			d.note(errors.New("an expression lacks an operand"))
			return nil
		}
		top, stack = stack[len(stack)-1], stack[:len(stack)-1]
		return top
	}
	for _, op := range m.Ops {
		d.note(noUnknown(op))
		e := new(datalog.Expr)
		switch c := op.Content.(type) {
		case *pb.Op_Value:
			e.Term = d.term(c.Value)
		case *pb.Op_Unary:
			d.note(noUnknown(c.Unary))
			e.Op, e.Left = d.operator(int(c.Unary.GetKind()), unaryOps, unaryLeftOut), pop()
		case *pb.Op_Binary:
			d.note(noUnknown(c.Binary))
			e.Op, e.Right, e.Left = d.operator(int(c.Binary.GetKind()), binaryOps, binaryLeftOut), pop(), pop()
		default:
			d.note(errors.New("an operation is empty"))
		}
		stack = append(stack, e)
	}
	e := pop()
	if len(stack) > 0 {
		d.note(errors.New("an expression has an operand left over"))
	}
	return e
}

func (d *decoder) operator(kind int, ops []datalog.Op, names map[int]string) datalog.Op {
	if kind >= 0 && kind < len(ops) && ops[kind] != "" {
		return ops[kind]
	}
	d.note(fmt.Errorf("the operator %s is not supported", cmp.Or(names[kind], fmt.Sprint("numbered ", kind))))
	return ""
}
