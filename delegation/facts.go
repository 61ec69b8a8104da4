package delegation

import (
	"cmp"
	"fmt"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/datalog"
)

// A reader finds AIP's facts in a block, and keeps its first error.
type reader struct {
	facts []datalog.Predicate
	err   error
}

func (r *reader) note(err error) { r.err = cmp.Or(r.err, err) }

func all[T datalog.Term](r *reader, name string) (values []T) {
	for _, f := range r.facts {
		if f.Name != name {
			continue
		}
		if len(f.Terms) == 1 {
			if value, ok := f.Terms[0].(T); ok {
				values = append(values, value)
				continue
			}
		}
		r.note(fmt.Errorf("the fact %s does not hold one value of the right type", name))
	}
	return values
}

func one[T datalog.Term](r *reader, name string) (value T, ok bool) {
	values := all[T](r, name)
	if len(values) > 1 {
		r.note(fmt.Errorf("the fact %s is repeated", name))
	}
	if len(values) == 0 {
		return value, false
	}
	return values[0], true
}

func (r *reader) identity(name string) (id identity.AIP) {
	if text, ok := one[datalog.String](r, name); ok {
		var err error
		if id, err = identity.ParseAIP(string(text)); err != nil {
			r.note(fmt.Errorf("%s: %w", name, err))
		}
	}
	return id
}

func (r *reader) prose(name string) string {
	text, ok := one[datalog.String](r, name)
	if ok {
		r.note(checkProse(name, string(text)))
	}
	return string(text)
}

func (r *reader) list(name string) (list []string) {
	for _, text := range all[datalog.String](r, name) {
		r.note(checkProse(name, string(text)))
		list = append(list, string(text))
	}
	return capability.Sorted(list)
}

func (r *reader) integer(name string) *int64 {
	if n, ok := one[datalog.Integer](r, name); ok {
		return new(int64(n))
	}
	return nil
}

func (r *reader) flag(name string) bool {
	value, _ := one[datalog.Bool](r, name)
	return bool(value)
}

// A writer lists facts, and leaves out those that have no value.
type writer []datalog.Predicate

func fact(name string, value datalog.Term) datalog.Predicate {
	return datalog.Predicate{Name: name, Terms: []datalog.Term{value}}
}

func (w *writer) text(name string, values ...string) {
	for _, value := range values {
		if value != "" {
			*w = append(*w, fact(name, datalog.String(value)))
		}
	}
}

func (w *writer) integer(name string, value *int64) {
	if value != nil {
		*w = append(*w, fact(name, datalog.Integer(*value)))
	}
}

func (w *writer) flag(name string, value bool) {
	if value {
		*w = append(*w, fact(name, datalog.Bool(true)))
	}
}
