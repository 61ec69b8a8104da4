package datalog

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func programs(t testing.TB, sources ...string) (blocks []Program) {
	for _, source := range sources {
		p, err := Parse(source)
		require.NoError(t, err, source)
		blocks = append(blocks, p)
	}
	return blocks
}

// numbered repeats a statement, given each number below n and the one after it.
func numbered(n int, format string) string {
	var source strings.Builder
	for i := range n {
		source.WriteString(strings.NewReplacer("#", fmt.Sprint(i), "@", fmt.Sprint(i+1)).Replace(format))
	}
	return source.String()
}

var expressions = map[string]string{ // and the error, if any
	`1 + 2 * 3 - 4 / 2 === 5`:                           "",
	`(1 + 2) * 3 == 9 && !false`:                        "",
	`8 - 2 - 1 == 5`:                                    "",
	`true || false && false`:                            "",
	`1 != "1"`:                                          "",
	`"a" + "b" == "ab"`:                                 "",
	`["a", "b"].contains("b")`:                          "",
	`{hex:01, hex:02} == {hex:02, hex:01}`:              "", // a panic in biscuit-go
	`{1}.union({2}).intersection({,}).length() < 1`:     "",
	`"tool:x".matches("^tool:[a-z]$")`:                  "",
	`2026-01-01T01:00:00+01:00 == 2026-01-01T00:00:00Z`: "",
	`["a"].contains("ab")`:                              "does not pass",
	`1 == "1"`:                                          "does not pass",
	`1 !== "1"`:                                         "wrong type",
	`!1`:                                                "wrong type",
	`"a" < "b"`:                                         "wrong type",
	`1.starts_with("a")`:                                "wrong type",
	`1 + 1`:                                             "neither true nor false",
	`1 / 0 == 0`:                                        "zero",
	`9223372036854775807 + 1 != 0`:                      "overflow",
	`-9223372036854775808 / -1 != 0`:                    "overflow",
	`!"a".matches("(")`:                                 "not a regular expression",
}

func TestExpressions(t *testing.T) {
	for source, want := range expressions {
		if err := Run(programs(t, "check if "+source), nil); want == "" {
			assert.NoError(t, err, source)
		} else {
			assert.ErrorContains(t, err, want, source)
			assert.NotErrorIs(t, err, ErrLimit, source)
		}
	}
}

func TestABlockSeesOnlyItselfAndTheFirst(t *testing.T) {
	ambient := programs(t, `tool("a")`)[0].Facts
	assert.NoError(t, Run(programs(t, `x(1); y($n) <- x($n)`, `z(1); check if tool("a"), y($n), z($n)`), ambient))
	for name, sources := range map[string][]string{
		"a later fact":            {`check if x(1)`, `x(1)`},
		"a later rule":            {`check if x("a")`, `x($t) <- tool($t)`},
		"an earlier hop's fact":   {`x(0)`, `x(1)`, `check if x(1)`},
		"an earlier hop's rule":   {`x(0)`, `x($t) <- tool($t)`, `check if x("a")`},
		"a first rule, late fact": {`y($n) <- x($n)`, `x(1); check if y(1)`},
		"a repeated variable":     {`x(1, 2); check if x($n, $n)`},
	} {
		assert.ErrorContains(t, Run(programs(t, sources...), ambient), "does not pass", name)
	}
}

func TestRecursive(t *testing.T) {
	for source, want := range map[string]bool{
		`a(1) <- b(1); b(1) <- c(1)`:               false,
		`a($x) <- a($x)`:                           true,
		`a(1) <- b(1); b(1) <- c(1); c(1) <- a(1)`: true,
	} {
		assert.Equal(t, want, programs(t, source)[0].Recursive(), source)
	}
}

var (
	long       = `"` + strings.Repeat("a", MaxString) + `"`
	explosions = map[string]string{
		"a join":        numbered(40, "n(#);") + `check if n($a), n($b), n($c), n($d), n($e), n($f), false`,
		"derived facts": numbered(40, "n(#);") + `m($a, $b, $c, $d) <- n($a), n($b), n($c), n($d)`,
		"long facts":    numbered(40, "n(#);") + `s(` + long + `); m($a, $b, $s, $s, $s) <- n($a), n($b), s($s)`,
		"a closure":     numbered(200, "e(#,@);") + `e($a, $c) <- e($a, $b), e($b, $c)`,
		"sets":          numbered(40, "n(#);") + `check if n($a), {` + numbered(200, "#,") + `-1}.contains({` + numbered(200, "@,") + `-2})`,
		"a long string": `s(` + long + `); check if s($s), $s + $s == ""`,
		"a big pattern": `check if "a".matches("((a{10}){10}){10}")`,
		"a big class":   `check if "a".matches("(?i)\\pL")`,
		"many matches":  numbered(40, "n(#);") + `check if n($a), n($b), ` + long + `.matches("(a|aa)*b")`,
	}
)

func TestExplosionsReachALimit(t *testing.T) {
	for name, source := range explosions {
		assert.ErrorIs(t, Run(programs(t, source), nil), ErrLimit, name)
	}
}

func TestBlocksShareTheSteps(t *testing.T) {
	costly := numbered(16, "n(#);") + `check if n($a), n($b), n($c), $a + $b + $c == 45`
	assert.NoError(t, Run(programs(t, "", costly), nil))
	assert.ErrorIs(t, Run(programs(t, "", costly, costly, costly), nil), ErrLimit)
}

// Each round derives one fact, and one more round finds nothing new.
func TestIterationsAreBoundedEvenWithStepsToSpare(t *testing.T) {
	walk := func(length int) error {
		p, m := Program{Facts: []Predicate{{"p0", nil}}}, &machine{steps: math.MaxInt}
		for i := length; i > 0; i-- {
			p.Rules = append(p.Rules, Rule{Predicate{fmt.Sprint("p", i), nil}, Query{Body: []Predicate{{fmt.Sprint("p", i-1), nil}}}})
		}
		return m.run([]Program{p}, nil)
	}
	assert.NoError(t, walk(999))
	assert.ErrorContains(t, walk(1000), "limit of 1000 iterations")
}

var badSources = map[string]string{
	`reject if a(1)`:                  `"check if"`,
	`check all a($x), $x`:             `"check if"`,
	`allow if true`:                   `"check if"`,
	`check if a(1) trusting previous`: `expected ";"`,
	`a(null)`:                         "a term",
	`a(0.5)`:                          `expected ")"`,
	`a("open`:                         "a term",
	`a(9223372036854775808)`:          "a term",
	`a(hex:1)`:                        "a term",
	`a(1969-01-01T00:00:00Z)`:         "1970",
	`a($x)`:                           "unbound",
	`a($x) <- b($y)`:                  "unbound",
	`check if $x`:                     "unbound",
	`a({1})`:                          "a set inside",
	`a(["x"])`:                        "an array",
	`check if [1].contains(1)`:        "an array",
	`check if {1, 1}.contains(1)`:     "repeats",
	`check if 1.type() == "integer"`:  "methods",
	`1a(1)`:                           "name",
	`a("a` + long[1:] + `)`:           "1024 bytes",
	`a(` + numbered(16, "#,") + `0)`:  "16 terms",
	numbered(33, "a(#) <- b(#);"):     "32 rules",
	"check if " + numbered(32, "a(#),") + "b(0)":     "32 predicates",
	"check if " + strings.Repeat("!", 8000) + "true": "128 operations",
	"check if " + strings.Repeat("(", 8000):          "a term",
	strings.Repeat(" ", maxSource+1):                 "8192 bytes",
}

func TestBadSource(t *testing.T) {
	for source, want := range badSources {
		_, err := Parse(source)
		assert.ErrorContains(t, err, want, "%.60s", source)
	}
}

// A block holds a tree, which need not have the parentheses that its text needs.
func TestPrintingKeepsTheMeaning(t *testing.T) {
	one := &Expr{Term: Integer(1)}
	sum := &Expr{Op: Add, Left: one, Right: one}
	assert.Equal(t, "(1 + 1) * 1", (&Expr{Op: Multiply, Left: sum, Right: one}).String())
	assert.Equal(t, "1 - (1 + 1)", (&Expr{Op: Subtract, Left: one, Right: sum}).String())
	assert.Equal(t, "!(1 + 1).length()", (&Expr{Op: Not, Left: &Expr{Op: Length, Left: sum}}).String())
}

// What parses prints as source for the same program, and runs to an end.
func FuzzParse(f *testing.F) {
	for source := range expressions {
		f.Add("check if " + source)
	}
	f.Add(`e(1, "é\n"); r($a) <- e($a, $b), $b.length() > 0; // why` + "\n" + `check if r(2) or r(1)`)
	f.Fuzz(func(t *testing.T, source string) {
		p, err := Parse(source)
		if err != nil {
			require.Zero(t, p)
			return
		}
		printed := strings.Join(p.Statements(), ";")
		if len(printed) <= maxSource {
			require.Equal(t, p, programs(t, printed)[0])
		}
		require.Equal(t, Run([]Program{p}, nil), Run([]Program{p}, nil))
	})
}

func BenchmarkExplosion(b *testing.B) {
	for name, source := range explosions {
		blocks := programs(b, source)
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				require.ErrorIs(b, Run(blocks, nil), ErrLimit)
			}
		})
	}
}
