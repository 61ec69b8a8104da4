// Package printable keeps other people's text from acting on what displays it.
package printable

import (
	"strconv"
	"strings"
)

// String escapes what could move the cursor, forge a line or reverse the
// direction of writing.
func String(s string) string {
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
