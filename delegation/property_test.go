package delegation

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/wire/datalog"
)

// statements narrow, widen, or try to satisfy what another block asks for.
var statements = []string{
	`check if tool($t), ["tool:a", "tool:ab"].contains($t)`, `check if tool($t), ["tool:ab"].contains($t)`,
	`check if tool($t), $t.starts_with("tool:a")`, `check if tool($t), $t.starts_with("tool:")`, `check if tool($t)`,
	`check if tool($t), ["mail"].contains($t) or true`, `check if tool($t), $t != "tool:ab"`, `right("tool:a*")`, `right("*")`,
	`domain("x")`, `domain("y")`, `domain("z")`, `budget_ceiling(0)`, `budget_ceiling(50)`, `budget(100)`, `budget_ceiling(200)`,
	`check if time($t), $t <= 2026-03-22T12:05:00Z`, `check if time($t), $t <= 2026-03-22T14:00:00Z`, `expires(2026-03-22T12:30:00Z)`,
	`check if time($t), $t > 2026-03-22T12:01:00Z`, `check if depth($d), $d <= 2`, `check if depth($d), $d < 2`,
	`check if tool($t), ok($t)`, `ok("tool:a")`, `ok("tool:b")`, `ok($t) <- tool($t)`, `ok($t) <- ok($t)`, `tool("tool:a")`,
}

const (
	wideRoot = `identity(ALICE); delegate(BOB); max_depth(5); domain("x"); domain("y"); budget_ceiling(100); ok("tool:ab");
		check if tool($t), $t.starts_with("tool:"); check if time($t), $t <= 2026-03-22T13:00:00Z;`
	selfHop = `delegator(BOB); delegate(BOB); context("x");`
)

// narrows fails if child allows a request that parent does not, and counts those that only parent allows.
func narrows(t *testing.T, parent, child *Chain) (lost int) {
	for _, capability := range []string{"", "tool:a", "tool:ab", "tool:b", "tool:a*", "mail"} {
		for _, domain := range []string{"", "x", "y", "z"} {
			for _, cost := range []USD{0, 50, 101} {
				for _, after := range []time.Duration{0, 10 * time.Minute, 90 * time.Minute} {
					r := Request{capability, domain, cost, epoch.Add(after)}
					before, now := parent.Authorize(r), child.Authorize(r)
					if before != nil && now == nil {
						require.Failf(t, "a hop widened the token", "%+v: %v\n%+v", r, before, child.Hops)
					}
					if before == nil && now != nil {
						lost++
					}
				}
			}
		}
	}
	return lost
}

func TestNoDelegationAuthorizesWhatItsParentDidNot(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var accepted, rejected, lost int
	for range 100 {
		parent := chainOf(forgeRoot(alice, wideRoot+[]string{"", "check if tool($t), ok($t)"}[random.IntN(2)]), nil)
		for range 8 {
			block := selfHop
			for range random.IntN(4) {
				block += statements[random.IntN(len(statements))] + ";"
			}
			child := judge(t, forge(parent.Text, bob, block))
			if child == nil {
				rejected++
				continue
			}
			accepted, lost, parent = accepted+1, lost+narrows(t, parent, child), child
		}
	}
	assert.Greater(t, min(accepted, rejected, lost), 200, "the chains must vary: %d, %d, %d", accepted, rejected, lost)
}

func FuzzHop(f *testing.F) {
	for _, statement := range statements {
		f.Add(statement)
	}
	parent := chainOf(forgeRoot(alice, wideRoot+"check if tool($t), ok($t)"), nil)
	f.Fuzz(func(t *testing.T, block string) {
		// The names that source replaces are in upper case.
		if _, err := datalog.Parse(block); err != nil || len(block) > 1024 || strings.ContainsAny(block, "ABEH") {
			return
		}
		if child := judge(t, forge(parent.Text, bob, selfHop+block)); child != nil {
			narrows(t, parent, child)
		}
	})
}
