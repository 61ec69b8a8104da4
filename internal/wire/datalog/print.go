package datalog

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// infix lists the operators that stand between their operands, loosest first.
// Within a level, an operator comes before any that is a prefix of it.
var infix = [][]Op{
	{Or},
	{And},
	{Same, NotSame, Equal, NotEqual, LessOrEqual, GreaterOrEqual, Less, Greater},
	{Add, Subtract},
	{Multiply, Divide},
}

var methods = []Op{Length, Contains, StartsWith, EndsWith, Matches, Intersection, Union}

func (v Variable) String() string { return "$" + string(v) }
func (s String) String() string   { return strconv.Quote(string(s)) }
func (b Bytes) String() string    { return "hex:" + hex.EncodeToString([]byte(b)) }
func (a Array) String() string    { return "[" + strings.Join(texts(a), ", ") + "]" }

func (p Predicate) String() string { return p.Name + "(" + strings.Join(texts(p.Terms), ", ") + ")" }
func (q Query) String() string     { return strings.Join(append(texts(q.Body), texts(q.Where)...), ", ") }
func (r Rule) String() string      { return r.Head.String() + " <- " + r.Query.String() }
func (c Check) String() string     { return "check if " + strings.Join(texts(c), " or ") }

// Statements returns the source of each fact, rule and check.
func (p Program) Statements() []string {
	return slices.Concat(texts(p.Facts), texts(p.Rules), texts(p.Checks))
}

func (e *Expr) String() string {
	if set, ok := e.Term.(Set); ok {
		if len(set) == 0 {
			return "{,}"
		}
		return "{" + strings.Join(texts(set), ", ") + "}"
	}
	switch level := e.level(); {
	case e.Term != nil:
		return e.Term.String()
	case e.Op == Parens:
		return "(" + e.Left.String() + ")"
	case e.Op == Not:
		return "!" + e.Left.operand(level)
	case e.Op == Length:
		return e.Left.operand(level) + ".length()"
	case level < len(infix):
		return e.Left.operand(level) + " " + string(e.Op) + " " + e.Right.operand(level+1)
	default:
		return e.Left.operand(level) + "." + string(e.Op) + "(" + e.Right.String() + ")"
	}
}

// operand adds the parentheses that a block may leave out, so that a reviewer
// reads what is evaluated.
func (e *Expr) operand(level int) string {
	if e.level() < level {
		return "(" + e.String() + ")"
	}
	return e.String()
}

// level says how tightly e binds.
func (e *Expr) level() int {
	if i := slices.IndexFunc(infix, func(ops []Op) bool { return slices.Contains(ops, e.Op) }); i >= 0 {
		return i
	}
	if e.Op == Not {
		return len(infix)
	}
	return len(infix) + 1
}

func texts[T fmt.Stringer](values []T) []string {
	out := make([]string, len(values))
	for i, v := range values {
		out[i] = v.String()
	}
	return out
}
