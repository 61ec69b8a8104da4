package datalog

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// maxSource bounds the text of a program, and with it the parser's recursion.
const maxSource = 8 << 10

var (
	blank   = regexp.MustCompile(`^(\s|//.*)*`)
	date    = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(Z|[+-]\d\d:\d\d)`)
	integer = regexp.MustCompile(`^-?\d+`)
)

// Parse reads facts, rules and checks, each ended by a semicolon, which the
// last may leave out. The program that it returns is valid.
func Parse(source string) (Program, error) {
	if len(source) > maxSource {
		return Program{}, fmt.Errorf("the source is over the limit of %d bytes", maxSource)
	}
	var program Program
	p := &parser{rest: source}
	for p.skip(0); p.rest != ""; {
		p.statement(&program)
		if p.rest != "" {
			p.expect(";")
		}
	}
	if p.err == nil {
		p.err = program.Validate()
	}
	if p.err != nil {
		return Program{}, p.err
	}
	return program, nil
}

// A parser drops its input at the first error, which ends every loop.
type parser struct {
	rest string
	err  error
}

func (p *parser) fail(want string) {
	if p.err == nil {
		p.err = fmt.Errorf("expected %s at %.32q", want, p.rest)
	}
	p.rest = ""
}

// skip consumes n bytes, and the space and comments after them.
func (p *parser) skip(n int) {
	p.rest = p.rest[n:]
	p.rest = p.rest[len(blank.FindString(p.rest)):]
}

// take consumes token if it is next, and not merely the start of a longer name.
func (p *parser) take(token string) bool {
	if !strings.HasPrefix(p.rest, token) || isLetter(token[0]) && nameLength(p.rest) != len(token) {
		return false
	}
	p.skip(len(token))
	return true
}

func (p *parser) expect(token string) {
	if !p.take(token) {
		p.fail(strconv.Quote(token))
	}
}

func (p *parser) name() string {
	name := p.rest[:nameLength(p.rest)]
	if name == "" {
		p.fail("a name")
	}
	p.skip(len(name))
	return name
}

func (p *parser) atPredicate() bool {
	n := nameLength(p.rest)
	return n > 0 && strings.HasPrefix(p.rest[n:], "(")
}

func (p *parser) statement(program *Program) {
	if p.atPredicate() {
		head := p.predicate()
		if p.take("<-") {
			program.Rules = append(program.Rules, Rule{head, p.query()})
		} else {
			program.Facts = append(program.Facts, head)
		}
		return
	}
	if !p.take("check") || !p.take("if") {
		p.fail(`a fact, a rule or "check if"`)
	}
	check := Check{p.query()}
	for p.take("or") {
		check = append(check, p.query())
	}
	program.Checks = append(program.Checks, check)
}

func (p *parser) query() (q Query) {
	for more := true; more; more = p.take(",") {
		if p.atPredicate() {
			q.Body = append(q.Body, p.predicate())
		} else {
			q.Where = append(q.Where, p.binary(0))
		}
	}
	return q
}

func (p *parser) predicate() Predicate {
	name := p.name()
	p.expect("(")
	return Predicate{name, p.terms(")")}
}

func (p *parser) terms(end string) (terms []Term) {
	if p.take(end) {
		return nil
	}
	for more := true; more; more = p.take(",") {
		terms = append(terms, p.term())
	}
	p.expect(end)
	return terms
}

func (p *parser) binary(level int) *Expr {
	if level == len(infix) {
		return p.unary()
	}
	left := p.binary(level + 1)
	for {
		i := slices.IndexFunc(infix[level], func(op Op) bool { return p.take(string(op)) })
		if i < 0 {
			return left
		}
		left = &Expr{Op: infix[level][i], Left: left, Right: p.binary(level + 1)}
	}
}

func (p *parser) unary() (e *Expr) {
	switch {
	case p.take("!"):
		return &Expr{Op: Not, Left: p.unary()}
	case p.take("("):
		e = &Expr{Op: Parens, Left: p.binary(0)}
		p.expect(")")
	default:
		e = &Expr{Term: p.term()}
	}
	for p.take(".") {
		i := slices.IndexFunc(methods, func(op Op) bool { return p.take(string(op)) })
		if i < 0 {
			p.fail(fmt.Sprint("one of the methods ", methods))
			break
		}
		e = &Expr{Op: methods[i], Left: e}
		p.expect("(")
		if e.Op != Length {
			e.Right = p.binary(0)
		}
		p.expect(")")
	}
	return e
}

func (p *parser) term() Term {
	switch {
	case p.take("$"):
		return Variable(p.name())
	case p.take("true"):
		return Bool(true)
	case p.take("false"):
		return Bool(false)
	case p.take("["):
		return Array(p.terms("]"))
	case p.take("{,}"):
		return Set(nil)
	case p.take("{"):
		return Set(p.terms("}"))
	}
	term, source, err := literal(p.rest)
	if err != nil {
		p.fail("a term")
		return nil
	}
	p.skip(len(source))
	return term
}

// literal reads the string, bytes, date or integer at the start of s.
func literal(s string) (term Term, source string, err error) {
	switch {
	case strings.HasPrefix(s, `"`):
		if source, err = strconv.QuotedPrefix(s); err != nil {
			return nil, "", err
		}
		value, err := strconv.Unquote(source)
		return String(value), source, err
	case strings.HasPrefix(s, "hex:"):
		source = s[:nameLength(s)]
		value, err := hex.DecodeString(source[len("hex:"):])
		return Bytes(value), source, err
	case date.MatchString(s):
		source = date.FindString(s)
		value, err := time.Parse(time.RFC3339, source)
		return DateOf(value), source, err
	}
	source = integer.FindString(s)
	value, err := strconv.ParseInt(source, 10, 64)
	return Integer(value), source, err
}

// DateOf rounds t down to a second. A time before 1970 gives an invalid date.
func DateOf(t time.Time) Date { return Date(t.Unix()) }
