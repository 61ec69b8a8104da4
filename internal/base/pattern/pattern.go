// Package pattern matches text of a bounded length. A regular expression that
// counted the length itself would take a kilobyte of memory for each character.
package pattern

import "regexp"

// A Pattern is safe for concurrent use.
type Pattern struct {
	limit int
	form  *regexp.Regexp
}

// UpTo returns a pattern for text of up to limit bytes that matches expr.
func UpTo(limit int, expr string) Pattern { return Pattern{limit, regexp.MustCompile(expr)} }

// MatchString checks the length first.
func (p Pattern) MatchString(text string) bool {
	return len(text) <= p.limit && p.form.MatchString(text)
}
