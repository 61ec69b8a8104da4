package biscuit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	core "github.com/biscuit-auth/biscuit-go/v2/datalog"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/parley-agents/parley/internal/wire/datalog"
)

// maxExpanded bounds a token's text with its symbols written out. A few bytes
// can name a long symbol, any number of times.
const maxExpanded = 128 << 10

// Programs decodes and validates each block. It calls vet with every name and string that the token defines.
func (t *Token) Programs(vet func(string) error) ([]datalog.Program, error) {
	programs := make([]datalog.Program, len(t.Blocks))
	shared, d := new(symbols), &decoder{vet: vet}
	for i, block := range t.Blocks {
		d.symbols = shared
		if block.External != nil {
			d.symbols = new(symbols)
		}
		programs[i] = d.block(block)
		if d.err == nil {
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

func (d *decoder) note(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *decoder) read(s *schema, data []byte) message {
	m, err := s.read(data)
	d.note(err)
	return m
}

func (d *decoder) required(m message, number protowire.Number) field {
	f := m.get(number)
	if f.number == 0 {
		d.note(errProtobuf)
	}
	return f
}

func repeated[T any](m message, number protowire.Number, decode func([]byte) T) (list []T) {
	for f := range m.all(number) {
		list = append(list, decode(f.bytes))
	}
	return list
}

func (d *decoder) block(b Block) datalog.Program {
	const symbols, version, facts, rules, checks = 1, 3, 4, 5, 6
	m := d.read(blockSchema, b.content)
	if v := m.get(version).varint; v < oldestVersion || v > newestVersion || b.External != nil && v < thirdPartyVersion {
		d.note(fmt.Errorf("block version %d is not supported", v))
	}
	for f := range m.all(symbols) {
		s := string(f.bytes)
		if _, known := d.symbols.intern(s); known || !utf8.ValidString(s) {
			d.note(errors.New("a symbol is repeated or is not UTF-8"))
		}
		d.note(d.vet(s))
	}
	return datalog.Program{Facts: repeated(m, facts, d.fact), Rules: repeated(m, rules, d.rule), Checks: repeated(m, checks, d.check)}
}

func (d *decoder) symbol(number uint64) string {
	s, ok := d.symbols.lookup(number)
	if !ok {
		d.note(errors.New("a symbol is not defined"))
	}
	d.expanded += len(s)
	if d.expanded > maxExpanded && d.err == nil {
		d.err = fmt.Errorf("the token's text is over the limit of %d bytes", maxExpanded)
	}
	return s
}

func (d *decoder) fact(data []byte) datalog.Predicate {
	return d.predicate(d.read(factSchema, data).get(1).bytes)
}

func (d *decoder) check(data []byte) datalog.Check {
	return repeated(d.read(checkSchema, data), 1, func(query []byte) datalog.Query { return d.rule(query).Query })
}

func (d *decoder) rule(data []byte) datalog.Rule {
	const head, body, expressions = 1, 2, 3
	m := d.read(ruleSchema, data)
	return datalog.Rule{
		Head:  d.predicate(m.get(head).bytes),
		Query: datalog.Query{Body: repeated(m, body, d.predicate), Where: repeated(m, expressions, d.expression)},
	}
}

func (d *decoder) predicate(data []byte) datalog.Predicate {
	const name, terms = 1, 2
	m := d.read(predicateSchema, data)
	return datalog.Predicate{Name: d.symbol(d.required(m, name).varint), Terms: repeated(m, terms, d.term)}
}

// The fields of a Term.
const (
	termVariable = 1 + iota
	termInteger
	termString
	termDate
	termBytes
	termBool
	termSet
)

func (d *decoder) term(data []byte) datalog.Term {
	switch f := d.read(termSchema, data).choice(); f.number {
	case termSet:
		return datalog.Set(d.elements(f.bytes))
	case fieldArray:
		return datalog.Array(d.elements(f.bytes))
	default:
		return d.scalar(f)
	}
}

// elements rejects nested collections, so that a token cannot make decoding recurse.
func (d *decoder) elements(data []byte) []datalog.Term {
	return repeated(d.read(collectionSchema, data), 1, func(term []byte) datalog.Term {
		return d.scalar(d.read(termSchema, term).choice())
	})
}

func (d *decoder) scalar(f field) datalog.Term {
	switch f.number {
	case termVariable:
		return datalog.Variable(d.symbol(f.varint))
	case termInteger:
		return datalog.Integer(f.varint)
	case termString:
		return datalog.String(d.symbol(f.varint))
	case termDate:
		return datalog.Date(f.varint)
	case termBytes:
		return datalog.Bytes(f.bytes)
	case termBool:
		return datalog.Bool(f.varint != 0)
	}
	d.note(errors.New("a term without exactly one value, or a nested collection, is not supported"))
	return nil
}

// expression builds a tree from operations in postfix order.
func (d *decoder) expression(data []byte) *datalog.Expr {
	const value, unary, binary = 1, 2, 3
	var stack []*datalog.Expr
	pop := func() (top *datalog.Expr) {
		if len(stack) == 0 {
			d.note(errors.New("an expression lacks an operand"))
			return nil
		}
		top, stack = stack[len(stack)-1], stack[:len(stack)-1]
		return top
	}
	for op := range d.read(expressionSchema, data).all(1) {
		e := new(datalog.Expr)
		switch f := d.read(opSchema, op.bytes).choice(); f.number {
		case value:
			e.Term = d.term(f.bytes)
		case unary:
			e.Op, e.Left = d.operator(f.bytes, unaryOps, unaryLeftOut), pop()
		case binary:
			e.Op, e.Right, e.Left = d.operator(f.bytes, binaryOps, binaryLeftOut), pop(), pop()
		default:
			d.note(errors.New("an operation is empty or ambiguous"))
		}
		stack = append(stack, e)
	}
	e := pop()
	if len(stack) > 0 {
		d.note(errors.New("an expression has an operand left over"))
	}
	return e
}

func (d *decoder) operator(data []byte, ops []datalog.Op, names map[uint64]string) datalog.Op {
	kind := d.required(d.read(operatorSchema, data), 1).varint
	if kind < uint64(len(ops)) && ops[kind] != "" {
		return ops[kind]
	}
	d.note(fmt.Errorf("the operator %s is not supported", cmp.Or(names[kind], fmt.Sprint("numbered ", kind))))
	return ""
}
