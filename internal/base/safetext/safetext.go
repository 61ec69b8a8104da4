// Package safetext handles text that other people wrote. [Printable] makes it safe
// to show in a terminal, and a [Pattern] checks its length and form.
package safetext

import (
	"regexp"
	"strconv"
	"strings"
)

// Printable escapes the characters that could move the cursor, forge a line or reverse the
// direction of writing.
func Printable(s string) string {
	var out strings.Builder
	for _, r := range s {
		if strconv.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// A Pattern is a regular expression with a limit on the length of the text. An
// expression that counted the length itself would take a kilobyte of memory for each character.
type Pattern struct {
	limit int
	form  *regexp.Regexp
}

// NewPattern returns a pattern for text of up to limit bytes that matches expr.
func NewPattern(limit int, expr string) Pattern { return Pattern{limit, regexp.MustCompile(expr)} }

// MatchString reports whether text is short enough and matches.
func (p Pattern) MatchString(text string) bool {
	return len(text) <= p.limit && p.form.MatchString(text)
}
