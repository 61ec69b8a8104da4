package delegation

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/datalog"
)

// The reference implementation recognises the templates by their printed text,
// so the variable must have this name.
const variable = datalog.Variable("t")

// template returns `name($t), left op right`.
func template(name string, left datalog.Term, op datalog.Op, right datalog.Term) datalog.Query {
	return datalog.Query{
		Body:  []datalog.Predicate{fact(name, variable)},
		Where: []*datalog.Expr{{Op: op, Left: &datalog.Expr{Term: left}, Right: &datalog.Expr{Term: right}}},
	}
}

func ceilingCheck(name string, limit datalog.Term) datalog.Check {
	return datalog.Check{template(name, variable, datalog.LessOrEqual, limit)}
}

func scopeCheck(scope []string) (check datalog.Check) {
	var exact datalog.Array
	for _, c := range scope {
		switch prefix, wild := strings.CutSuffix(c, "*"); {
		case !wild:
			exact = append(exact, datalog.String(c))
		case prefix == "":
			check = append(check, datalog.Query{Body: []datalog.Predicate{fact("tool", variable)}})
		default:
			check = append(check, template("tool", variable, datalog.StartsWith, datalog.String(prefix)))
		}
	}
	if exact != nil {
		check = slices.Insert(check, 0, template("tool", exact, datalog.Contains, variable))
	}
	return check
}

// subject returns v if q reads only name(v), and has one condition at most.
func subject(q datalog.Query, name string) (v datalog.Variable, ok bool) {
	if len(q.Body) == 1 && len(q.Where) <= 1 && q.Body[0].Name == name && len(q.Body[0].Terms) == 1 {
		v, ok = q.Body[0].Terms[0].(datalog.Variable)
	}
	return v, ok
}

// ceilingOf undoes ceilingCheck.
func ceilingOf[T datalog.Term](check datalog.Check, name string) (limit T, ok bool) {
	if v, ok := subject(check[0], name); ok && len(check) == 1 && len(check[0].Where) == 1 {
		if e := check[0].Where[0]; e.Op == datalog.LessOrEqual && v.Equal(e.Left.Term) {
			limit, ok = e.Right.Term.(T)
			return limit, ok
		}
	}
	return limit, false
}

var errNoTemplate = errors.New("the check is not a template")

// scopeOf undoes scopeCheck.
func scopeOf(check datalog.Check) ([]string, error) {
	scope := []string{}
	for _, q := range check {
		allowed, err := clauseOf(q)
		if err != nil {
			return nil, err
		}
		scope = append(scope, allowed...)
	}
	return capability.Sorted(scope), nil
}

func clauseOf(q datalog.Query) ([]string, error) {
	v, ok := subject(q, "tool")
	if !ok {
		return nil, errNoTemplate
	}
	if len(q.Where) == 0 {
		return []string{"*"}, nil
	}
	switch e := q.Where[0]; {
	case e.Op == datalog.StartsWith && v.Equal(e.Left.Term):
		if prefix, ok := e.Right.Term.(datalog.String); ok {
			return []string{string(prefix) + "*"}, nil
		}
	case e.Op == datalog.Contains && v.Equal(e.Right.Term):
		switch list := e.Left.Term.(type) {
		case datalog.Array:
			return exactTools(list)
		case datalog.Set:
			return exactTools(list)
		}
	}
	return nil, errNoTemplate
}

func exactTools(list []datalog.Term) (tools []string, err error) {
	for _, term := range list {
		// In a list, Datalog takes a * literally, and a scope would not.
		tool, ok := term.(datalog.String)
		if !ok || strings.Contains(string(tool), "*") {
			return nil, errors.New("a list of tools holds a * or something other than a string")
		}
		tools = append(tools, string(tool))
	}
	return tools, nil
}

// readPolicy turns the Simple templates into limits, which need no evaluation
// and can be compared between hops, and keeps the rest as policy.
func (b *block) readPolicy(p datalog.Program) error {
	for _, rule := range p.Rules {
		if reserved(rule.Head.Name) {
			return fmt.Errorf("a rule may not derive %s", rule.Head.Name)
		}
	}
	for _, check := range p.Checks {
		if err := b.readCheck(check); errors.Is(err, errNoTemplate) {
			b.policy.Checks = append(b.policy.Checks, check)
		} else if err != nil {
			return err
		}
	}
	b.policy.Rules = p.Rules
	b.program = datalog.Program{Facts: p.Facts, Rules: p.Rules, Checks: b.policy.Checks}
	return nil
}

// readCheck takes the first scope check and the first expiry check as the
// block's own. Later ones only narrow, and are left to Datalog.
func (b *block) readCheck(check datalog.Check) (err error) {
	if date, ok := ceilingOf[datalog.Date](check, "time"); ok && b.grant.Expires.IsZero() {
		b.limitTime(date)
		return nil
	}
	if depth, ok := ceilingOf[datalog.Integer](check, "depth"); ok {
		b.limitDepth(int64(depth))
		return nil
	}
	if b.grant.Scope != nil {
		return errNoTemplate
	}
	b.grant.Scope, err = scopeOf(check)
	return err
}

func (b *block) profile() Profile {
	switch p := b.policy; {
	case len(p.Facts)+len(p.Rules)+len(p.Checks) == 0:
		return Simple
	case p.Recursive():
		return Advanced
	}
	return Standard
}

// withoutToolChecks drops the checks that depend on the tool, even through rules.
func withoutToolChecks(programs []datalog.Program) []datalog.Program {
	programs = slices.Clone(programs)
	for i, p := range programs {
		tool := datalog.Derived(slices.Concat(programs[0].Rules, p.Rules), "tool")
		tool["tool"] = true
		programs[i].Checks = slices.DeleteFunc(slices.Clone(p.Checks), func(check datalog.Check) bool {
			return slices.ContainsFunc(check, func(q datalog.Query) bool { return q.Uses(tool) })
		})
	}
	return programs
}

// A chain caches this many results of its policy, for capabilities up to this length.
const maxVerdicts, maxVerdictKey = 32, 256

// newVerdicts returns a cache of the policy's result for each capability. It
// returns nil if the policy reads the time, because the result can then change.
func newVerdicts(programs []datalog.Program) *cache.Cache[string, error] {
	readsTime := func(q datalog.Query) bool { return q.Uses(map[string]bool{"time": true}) }
	for _, p := range programs {
		if slices.ContainsFunc(slices.Concat(p.Checks...), readsTime) ||
			slices.ContainsFunc(p.Rules, func(r datalog.Rule) bool { return readsTime(r.Query) }) {
			return nil
		}
	}
	return cache.New[string, error](maxVerdicts)
}

func (c *Chain) evaluate(r Request) error {
	if c.verdicts == nil || len(r.Capability) > maxVerdictKey {
		return c.run(r)
	}
	verdict, ok := c.verdicts.Get(r.Capability)
	if !ok {
		verdict = c.run(r)
		c.verdicts.Put(strings.Clone(r.Capability), verdict)
	}
	return verdict
}

func (c *Chain) run(r Request) error {
	programs := c.sessionPolicy
	ambient := writer{fact("time", datalog.DateOf(r.Time)), fact("depth", datalog.Integer(len(c.Hops)-1))}
	if r.Capability != "" {
		programs = c.callPolicy
		ambient.text("tool", r.Capability)
	}
	switch err := datalog.Run(programs, ambient); {
	case errors.Is(err, datalog.ErrLimit):
		return fault.AIPTokenMalformed.Errorf("%w", fault.Limit(err.Error()))
	case err != nil:
		return fault.AIPScopeInsufficient.Errorf("%w", err)
	}
	return nil
}
