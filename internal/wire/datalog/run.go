package datalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

const (
	// maxIterations is AIP's bound on rounds of rules.
	maxIterations = 1000
	// maxSteps bounds one Run, over all its blocks, to some milliseconds. A
	// step is about one comparison of terms, or bytesPerStep of a string.
	maxSteps     = 100_000
	bytesPerStep = 16
)

// ErrLimit is in the error of a run that was cut short, and so decided nothing.
var ErrLimit = errors.New("evaluation reached its limit")

// Run reports the first check that does not pass. A block sees the ambient
// facts, its own and the first block's, so no block can satisfy another's
// checks, and adding one never allows more.
func Run(blocks []Program, ambient []Predicate) error {
	return (&machine{steps: maxSteps}).run(blocks, ambient)
}

type machine struct {
	steps int // that are left
	facts map[string][]Predicate
	known map[string]bool // the derived facts, as source
	bound map[Variable]Term
}

func (m *machine) spend(steps int) error {
	m.steps -= steps
	if m.steps < 0 {
		return fmt.Errorf("%w of %d steps", ErrLimit, maxSteps)
	}
	return nil
}

func (m *machine) run(blocks []Program, ambient []Predicate) error {
	m.facts, m.known, m.bound = map[string][]Predicate{}, map[string]bool{}, map[Variable]Term{}
	m.add(ambient...)
	facts, known := m.facts, m.known
	for i, block := range blocks {
		if i > 0 && len(block.Rules)+len(block.Checks) == 0 {
			continue // nothing can see its facts
		}
		if i > 0 {
			// Blocks run one after another, so their slices may share spare room.
			m.facts, m.known = maps.Clone(facts), maps.Clone(known)
			m.steps -= len(facts) + len(known)
		}
		if err := m.block(block); err != nil {
			return fmt.Errorf("block %d: %w", i, err)
		}
	}
	return nil
}

func (m *machine) add(facts ...Predicate) {
	for _, fact := range facts {
		m.facts[fact.Name] = append(m.facts[fact.Name], fact)
	}
}

func (m *machine) block(p Program) error {
	m.add(p.Facts...)
	if err := m.saturate(p.Rules); err != nil {
		return err
	}
	return firstError(p.Checks, m.check)
}

// saturate applies the rules until they derive nothing new.
func (m *machine) saturate(rules []Rule) error {
	for range maxIterations {
		before := len(m.known)
		for _, rule := range rules {
			if _, err := m.match(rule.Query, func() (bool, error) { return false, m.derive(rule.Head) }); err != nil {
				return err
			}
		}
		if len(m.known) == before {
			return nil
		}
	}
	return fmt.Errorf("%w of %d iterations", ErrLimit, maxIterations)
}

func (m *machine) derive(head Predicate) error {
	fact := Predicate{head.Name, make([]Term, len(head.Terms))}
	for i, term := range head.Terms {
		fact.Terms[i] = m.resolve(term)
	}
	source := fact.String()
	if !m.known[source] {
		m.known[source] = true
		m.add(fact)
	}
	const storing = 32 // steps, since it takes far longer than a comparison
	return m.spend(storing + len(source)/2)
}

func (m *machine) check(check Check) error {
	for _, query := range check {
		if found, err := m.match(query, func() (bool, error) { return true, nil }); found || err != nil {
			return err
		}
	}
	return fmt.Errorf("%.200q does not pass", check.String())
}

// match calls each for every match of q, until it says that it is done.
func (m *machine) match(q Query, each func() (done bool, err error)) (bool, error) {
	if len(q.Body) == 0 {
		if ok, err := m.allTrue(q.Where); !ok || err != nil {
			return false, err
		}
		return each()
	}
	pattern, rest := q.Body[0], Query{q.Body[1:], q.Where}
	var free []Variable
	for _, term := range pattern.Terms {
		if v, ok := m.resolve(term).(Variable); ok {
			free = append(free, v)
		}
	}
	if err := m.spend(1 + len(pattern.Terms)); err != nil {
		return false, err
	}
	for _, fact := range m.facts[pattern.Name] {
		done, err := false, m.spend(1+len(pattern.Terms))
		if err == nil && slices.EqualFunc(pattern.Terms, fact.Terms, m.unify) {
			done, err = m.match(rest, each)
		}
		for _, v := range free {
			delete(m.bound, v)
		}
		if done || err != nil {
			return done, err
		}
	}
	return false, nil
}

func (m *machine) unify(pattern, value Term) bool {
	pattern = m.resolve(pattern)
	if v, ok := pattern.(Variable); ok {
		m.bound[v] = value
		return true
	}
	return pattern.Equal(value)
}

// resolve returns the value of a bound variable, and any other term as it is.
func (m *machine) resolve(term Term) Term {
	if v, ok := term.(Variable); ok {
		if value, ok := m.bound[v]; ok {
			return value
		}
	}
	return term
}
