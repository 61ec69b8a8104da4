// Package surface compares what parley offers today with what api/ records as
// promised. Its one function is [Check].
package surface

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// Check compares facts, one line each, with those in file. A recorded fact that
// is gone is a break, and stays in the file. A new one is an error unless update
// is set, which records it. A missing file has no facts.
func Check(file string, facts []string, update bool) error {
	if len(facts) == 0 {
		return fmt.Errorf("%s: nothing was found to compare it with", file)
	}
	text, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	var errs []error
	if gone := without(recorded, facts); gone != "" {
		errs = append(errs, fmt.Errorf("%s: these were promised, and are gone or changed:%s", file, gone))
	}
	if update {
		all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(recorded, facts))))
		errs = append(errs, os.WriteFile(file, []byte(strings.Join(all, "\n")+"\n"), 0o644))
	} else if added := without(facts, recorded); added != "" {
		errs = append(errs, fmt.Errorf("%s: these are new; to promise them for good, run `make generate`:%s", file, added))
	}
	return errors.Join(errs...)
}

func without(lines, others []string) (rest string) {
	for _, line := range lines {
		if !slices.Contains(others, line) {
			rest += "\n\t" + line
		}
	}
	return rest
}
