package datalog

import (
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
	for _, fact := range p.Facts {
		if err := validatePredicate(fact, nil); err != nil {
			return err
		}
	}
	for _, rule := range p.Rules {
		if err := validateQuery(rule.Query, rule.Head); err != nil {
			return err
		}
	}
	for _, check := range p.Checks {
		if len(check) == 0 {
			return errors.New("a check is empty")
		}
		for _, query := range check {
			if err := validateQuery(query); err != nil {
				return err
			}
		}
	}
	return nil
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
	for _, p := range append(head, q.Body...) {
		if err := validatePredicate(p, bound); err != nil {
			return err
		}
	}
	for _, e := range q.Where {
		left := maxOperations
		if err := validateExpr(e, bound, &left); err != nil {
			return err
		}
	}
	return nil
}

func validatePredicate(p Predicate, bound map[Variable]bool) error {
	if !isName(p.Name) || !isLetter(p.Name[0]) {
		return fmt.Errorf("%.64q is not a predicate's name", p.Name)
	}
	if len(p.Terms) > maxTerms {
		return fmt.Errorf("%s is over the limit of %d terms", p.Name, maxTerms)
	}
	for _, term := range p.Terms {
		if err := validateScalar(term, bound); err != nil {
			return err
		}
	}
	return nil
}

func validateExpr(e *Expr, bound map[Variable]bool, left *int) error {
	if e == nil {
		return nil
	}
	if *left--; *left < 0 {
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
