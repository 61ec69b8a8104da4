package datalog

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	core "github.com/biscuit-auth/biscuit-go/v2/datalog"
)

// Bounds on a regular expression: its text, and its size with repeats written out.
const (
	maxPattern     = 256
	maxPatternSize = 1000
)

// operators are those that biscuit-go evaluates. Given our terms they use no symbol table.
var operators = map[Op]core.BinaryOpFunc{
	Or: core.Or{}, And: core.And{},
	Less: core.LessThan{}, LessOrEqual: core.LessOrEqual{}, Greater: core.GreaterThan{}, GreaterOrEqual: core.GreaterOrEqual{},
	Add: core.Add{}, Subtract: core.Sub{}, Multiply: core.Mul{}, Divide: core.Div{},
	Contains: core.Contains{}, Intersection: core.Intersection{}, Union: core.Union{},
}

func (m *machine) allTrue(exprs []*Expr) (bool, error) {
	for _, e := range exprs {
		value, err := m.eval(e)
		if err != nil {
			return false, err
		}
		if truth, ok := value.(Bool); !ok {
			return false, errors.New("an expression is neither true nor false")
		} else if !truth {
			return false, nil
		}
	}
	return true, nil
}

func (m *machine) eval(e *Expr) (Term, error) {
	if err := m.spend(1); err != nil {
		return nil, err
	}
	if e.Term != nil {
		return m.resolve(e.Term), nil
	}
	left, err := m.eval(e.Left)
	if err != nil {
		return nil, err
	}
	if e.Right == nil {
		return unary(e.Op, left)
	}
	right, err := m.eval(e.Right)
	if err != nil {
		return nil, err
	}
	// The steps are spent first, so that an operator never starts work that exceeds the limit.
	if err := m.spend(weight(left) * weight(right)); err != nil {
		return nil, err
	}
	return m.binary(e.Op, left, right)
}

func weight(term Term) int {
	var elements []Term
	switch term := term.(type) {
	case Set:
		elements = term
	case Array:
		elements = term
	}
	total := 1 + len(text(term))/bytesPerStep
	for _, element := range elements {
		total += weight(element)
	}
	return total
}

func unary(op Op, value Term) (Term, error) {
	if op == Parens {
		return value, nil
	}
	switch value := value.(type) {
	case Bool:
		if op == Not {
			return !value, nil
		}
	case Set:
		if op == Length {
			return Integer(len(value)), nil
		}
	case String, Bytes:
		if op == Length {
			return Integer(len(text(value))), nil
		}
	}
	return nil, mismatch(op)
}

func mismatch(op Op) error { return fmt.Errorf("%q is used on the wrong type", op) }

func (m *machine) binary(op Op, left, right Term) (Term, error) {
	switch op {
	case Same, NotSame, Equal, NotEqual:
		if (op == Same || op == NotSame) && left.Type() != right.Type() {
			return nil, mismatch(op)
		}
		return Bool(left.Equal(right) == (op == Same || op == Equal)), nil
	case Divide:
		if left.Equal(Integer(math.MinInt64)) && right.Equal(Integer(-1)) {
			return nil, core.ErrInt64Overflow
		}
	}
	switch left := left.(type) {
	case Array:
		return Bool(slices.ContainsFunc(left, right.Equal)), nil
	case String:
		if right, ok := right.(String); ok {
			return m.onStrings(op, string(left), string(right))
		}
	}
	if operator, ok := operators[op]; ok {
		return operator.Eval(left, right, nil)
	}
	return nil, mismatch(op)
}

func (m *machine) onStrings(op Op, left, right string) (Term, error) {
	switch op {
	case Contains:
		return Bool(strings.Contains(left, right)), nil
	case StartsWith:
		return Bool(strings.HasPrefix(left, right)), nil
	case EndsWith:
		return Bool(strings.HasSuffix(left, right)), nil
	case Matches:
		return m.matches(left, right)
	case Add:
		if len(left)+len(right) > MaxString {
			return nil, fmt.Errorf("%w of %d bytes in a string", ErrLimit, MaxString)
		}
		return String(left + right), nil
	}
	return nil, mismatch(op)
}

// beyondASCII finds what can name a large class of characters. Folding the
// case of one takes milliseconds, before the size of the pattern is known.
var beyondASCII = regexp.MustCompile(`[^ -~]|\\[pPx]`)

func (m *machine) matches(s, pattern string) (Term, error) {
	if len(pattern) > maxPattern || beyondASCII.MatchString(pattern) {
		return nil, fmt.Errorf("%w of %d ASCII characters in a regular expression", ErrLimit, maxPattern)
	}
	tree, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("%.64q is not a regular expression", pattern)
	}
	size := patternSize(tree)
	if size > maxPatternSize {
		return nil, fmt.Errorf("%w of %d states in a regular expression", ErrLimit, maxPatternSize)
	}
	const compiling = 32 // steps for each character and each state
	if err := m.spend(compiling*(len(pattern)+size) + size*len(s)); err != nil {
		return nil, err
	}
	matched, err := regexp.MatchString(pattern, s)
	return Bool(matched), err
}

func patternSize(tree *syntax.Regexp) int {
	size := 1 + len(tree.Rune)
	for _, sub := range tree.Sub {
		size += patternSize(sub)
	}
	if tree.Op == syntax.OpRepeat {
		size *= max(tree.Min+1, tree.Max)
	}
	return min(size, maxPatternSize+1)
}
