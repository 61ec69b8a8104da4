package datalog

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	core "github.com/biscuit-auth/biscuit-go/v2/datalog"
)

// Bounds on the form of a program.
const (
	maxName       = 64
	maxTerms      = 16  // in a predicate
	maxElements   = 256 // in a set or an array
	maxPredicates = 32  // in the body of a query
	maxOperations = 128 // in an expression
	maxRules      = 32
	maxDate       = 253402300799 // the end of the year 9999
)

// Validate reports why p cannot be evaluated. Nothing else in this package may
// be given a program that fails it.
func (p Program) Validate() error {
	if len(p.Rules) > maxRules {
		return fmt.Errorf("a block is over the limit of %d rules", maxRules)
	}
	return cmp.Or(
		firstError(p.Facts, func(fact Predicate) error { return validatePredicate(fact, nil) }),
		firstError(p.Rules, func(rule Rule) error { return validateQuery(rule.Query, rule.Head) }),
		firstError(p.Checks, validateCheck),
	)
}

// firstError calls f for each item, until it fails.
func firstError[T any](items []T, f func(T) error) error {
	for _, item := range items {
		if err := f(item); err != nil {
			return err
		}
	}
	return nil
}

func validateCheck(check Check) error {
	if len(check) == 0 {
		return errors.New("a check is empty")
	}
	return firstError(check, func(q Query) error { return validateQuery(q) })
}

func validateQuery(q Query, head ...Predicate) error {
	if n := len(q.Body); n > maxPredicates || n+len(q.Where) == 0 {
		return fmt.Errorf("a query is empty or over the limit of %d predicates", maxPredicates)
	}
	bound := map[Variable]bool{}
	for _, p := range q.Body {
		for _, term := range p.Terms {
			if v, ok := term.(Variable); ok {
				bound[v] = true
			}
		}
	}
	return cmp.Or(
		firstError(append(head, q.Body...), func(p Predicate) error { return validatePredicate(p, bound) }),
		firstError(q.Where, func(e *Expr) error { return validateExpr(e, bound, new(maxOperations)) }),
	)
}

func validatePredicate(p Predicate, bound map[Variable]bool) error {
	if !isName(p.Name) || !isLetter(p.Name[0]) {
		return fmt.Errorf("%.64q is not a predicate's name", p.Name)
	}
	if len(p.Terms) > maxTerms {
		return fmt.Errorf("%s is over the limit of %d terms", p.Name, maxTerms)
	}
	return firstError(p.Terms, func(term Term) error { return validateScalar(term, bound) })
}

func validateExpr(e *Expr, bound map[Variable]bool, left *int) error {
	if e == nil {
		return nil
	}
	*left--
	if *left < 0 {
		return fmt.Errorf("an expression is over the limit of %d operations", maxOperations)
	}
	if set, ok := e.Term.(Set); ok {
		return validateElements(set)
	}
	if e.Term != nil {
		return validateScalar(e.Term, bound)
	}
	var err error
	if array, ok := e.Left.Term.(Array); ok && e.Op == Contains {
		err = validateArray(array)
	} else {
		err = validateExpr(e.Left, bound, left)
	}
	if err != nil {
		return err
	}
	return validateExpr(e.Right, bound, left)
}

func validateArray(array Array) error {
	if slices.ContainsFunc(array, func(t Term) bool { return t.Type() != core.TermTypeString }) {
		return errors.New("an array of anything but strings is not supported")
	}
	return validateElements(array)
}

func validateElements(elements []Term) error {
	if len(elements) > maxElements {
		return fmt.Errorf("a collection is over the limit of %d elements", maxElements)
	}
	seen := make(map[Term]bool, len(elements))
	for _, element := range elements {
		if err := validateScalar(element, nil); err != nil {
			return err
		}
		if seen[element] {
			return errors.New("a collection repeats an element")
		}
		seen[element] = true
	}
	return nil
}

func validateScalar(term Term, bound map[Variable]bool) error {
	switch term := term.(type) {
	case Variable:
		if !bound[term] || !isName(string(term)) {
			return fmt.Errorf("the variable %.64q is unbound or badly named", string(term))
		}
	case Date:
		if term > maxDate {
			return errors.New("a date is outside the years 1970 to 9999")
		}
	case Set:
		return errors.New("a set inside a predicate or a collection is not supported")
	case Array:
		return errors.New("an array anywhere but on the left of contains is not supported")
	}
	if len(text(term)) > MaxString {
		return fmt.Errorf("a string is over the limit of %d bytes", MaxString)
	}
	return nil
}

// text returns the content of a String or of Bytes, and "" for other terms.
func text(term Term) string {
	switch term := term.(type) {
	case String:
		return string(term)
	case Bytes:
		return string(term)
	}
	return ""
}

func isName(s string) bool { return s != "" && len(s) <= maxName && nameLength(s) == len(s) }

// nameLength returns how many bytes at the start of s can be part of a name.
func nameLength(s string) int {
	for i := range len(s) {
		if c := s[i]; !isLetter(c) && (c < '0' || c > '9') && c != '_' && c != ':' {
			return i
		}
	}
	return len(s)
}

func isLetter(c byte) bool { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }
