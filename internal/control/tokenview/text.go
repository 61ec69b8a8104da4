package tokenview

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// valueWidth fits a SHA-256 hash. Longer text is folded here, since a terminal
// would fold it to the margin, where it could pass for a line of ours.
const valueWidth = 72

// Text returns the report for a terminal.
func (r *Report) Text() string {
	var out strings.Builder
	fmt.Fprintf(&out, "%s\n%s.\n%s.\n", r.Title, r.Verdict, r.Standing)
	for _, warning := range r.Warnings {
		writeRows(&out, "", 0, []Row{{"Warning:", []string{warning}}})
	}
	out.WriteString("\n")
	for i, b := range r.Blocks {
		branch, stem := "└─ ", "   "
		if i+1 < len(r.Blocks) && r.Blocks[i+1].Depth == b.Depth {
			branch = "├─ "
		}
		if i+1 < len(r.Blocks) {
			stem = "│  "
		}
		if b.Depth > 0 {
			out.WriteString(strings.Repeat("   ", b.Depth-1) + branch)
		}
		fmt.Fprintf(&out, "%d. %s  [%s]\n", i, b.Title, b.Signature)
		writeRows(&out, strings.Repeat("   ", b.Depth)+stem, len("gave up"), b.Rows)
	}
	for _, rows := range [][]Row{r.Answers, r.Names} {
		if len(rows) > 0 {
			out.WriteString("\n")
			writeRows(&out, "", 0, rows)
		}
	}
	return out.String() + "\n" + caveat + "\n"
}

func writeRows(out *strings.Builder, margin string, width int, rows []Row) {
	for _, r := range rows {
		width = max(width, len(r.Label))
	}
	for _, r := range rows {
		label := r.Label
		for _, line := range r.Lines {
			for _, part := range fold(line) {
				fmt.Fprintf(out, "%s%-*s  %s\n", margin, width, label, part)
				label = ""
			}
		}
	}
}

// fold breaks a line at spaces where it can, and indents what runs over.
func fold(line string) (parts []string) {
	rest, indent := []rune(line), ""
	for len(rest) > valueWidth {
		part, skip := string(rest[:valueWidth]), 0
		if space := strings.LastIndexByte(part, ' '); space > 0 {
			part, skip = part[:space], 1
		}
		parts = append(parts, indent+part)
		rest, indent = rest[utf8.RuneCountInString(part)+skip:], "  "
	}
	return append(parts, indent+string(rest))
}
