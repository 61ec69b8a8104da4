// Package datalog parses, prints and evaluates the part of Biscuit's Datalog that AIP policies need. Start
// with [Parse] and [Run].
//
// Any holder of a token can add a program to it, so evaluation is limited to a number of steps. A time limit
// would reject valid tokens on a busy machine.
package datalog

import (
	"slices"

	core "github.com/biscuit-auth/biscuit-go/v2/datalog"
)

// MaxString bounds a string or a byte string, whether stated or computed.
const MaxString = 1024

// A Term is a value or a variable.
type Term = core.Term

type (
	// An Integer has 64 bits, and an overflow is an error.
	Integer = core.Integer
	// A Date counts seconds since 1970.
	Date = core.Date
	// A Bool is true or false.
	Bool = core.Bool
	// A Set holds distinct values, none of them a collection.
	Set = core.Set

	// A Variable holds its name, so it needs no symbol table.
	Variable string
	// A String holds its text, for the same reason.
	String string
	// Bytes can key a map, where biscuit-go's panics.
	Bytes string
	// An Array holds strings, and stands only on the left of contains.
	Array []Term
)

// Type implements [Term].
func (Variable) Type() core.TermType { return core.TermTypeVariable }

// Type implements [Term].
func (String) Type() core.TermType { return core.TermTypeString }

// Type implements [Term].
func (Bytes) Type() core.TermType { return core.TermTypeBytes }

// Type implements [Term].
func (Array) Type() core.TermType { return core.TermTypeSet }

// Equal implements [Term].
func (v Variable) Equal(t Term) bool { return t == Term(v) }

// Equal implements [Term].
func (s String) Equal(t Term) bool { return t == Term(s) }

// Equal implements [Term].
func (b Bytes) Equal(t Term) bool { return t == Term(b) }

// Equal implements [Term].
func (a Array) Equal(t Term) bool {
	other, ok := t.(Array)
	return ok && slices.EqualFunc(a, other, Term.Equal)
}

// An Op is an operator, spelled as in source.
type Op string

// The operators. And and Or evaluate both sides. Same and NotSame are errors
// between two types, where Equal and NotEqual are not.
const (
	Not    Op = "!"
	Parens Op = "()"
	Length Op = "length"

	Or             Op = "||"
	And            Op = "&&"
	Less           Op = "<"
	Greater        Op = ">"
	LessOrEqual    Op = "<="
	GreaterOrEqual Op = ">="
	Same           Op = "==="
	NotSame        Op = "!=="
	Equal          Op = "=="
	NotEqual       Op = "!="
	Add            Op = "+"
	Subtract       Op = "-"
	Multiply       Op = "*"
	Divide         Op = "/"
	Contains       Op = "contains"
	StartsWith     Op = "starts_with"
	EndsWith       Op = "ends_with"
	Matches        Op = "matches"
	Intersection   Op = "intersection"
	Union          Op = "union"
)

// An Expr is a Term alone, or an Op with a Left and perhaps a Right.
type Expr struct {
	Term        Term
	Op          Op
	Left, Right *Expr
}

// A Predicate without variables is a fact.
type Predicate struct {
	Name  string
	Terms []Term
}

// A Query matches facts that fit all of Body and make each of Where true.
type Query struct {
	Body  []Predicate
	Where []*Expr
}

// A Rule derives its Head from each match.
type Rule struct {
	Head Predicate
	Query
}

// A Check passes if one of its queries has a match.
type Check []Query

// A Program is the content of one block.
type Program struct {
	Facts  []Predicate
	Rules  []Rule
	Checks []Check
}

// Uses reports whether the query reads a predicate with one of the names.
func (q Query) Uses(names map[string]bool) bool {
	return slices.ContainsFunc(q.Body, func(p Predicate) bool { return names[p.Name] })
}

// Derived returns the names that the rules derive from name, by any path.
func Derived(rules []Rule, name string) map[string]bool {
	derived, sources := map[string]bool{}, map[string]bool{name: true}
	for known := -1; known < len(derived); {
		known = len(derived)
		for _, rule := range rules {
			if !derived[rule.Head.Name] && rule.Uses(sources) {
				derived[rule.Head.Name], sources[rule.Head.Name] = true, true
			}
		}
	}
	return derived
}

// Recursive reports whether a rule depends on its own head.
func (p Program) Recursive() bool {
	return slices.ContainsFunc(p.Rules, func(r Rule) bool { return Derived(p.Rules, r.Head.Name)[r.Head.Name] })
}
