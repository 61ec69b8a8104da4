// Package tokenview explains a verified AIP token to a person, as a tree for a
// terminal or as one page. Both say the same, and neither holds the credential.
// Start with [New].
package tokenview

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/localapi"
)

// A Report is a token in words. All its text is printable.
type Report struct {
	Title string
	// Proved is false if any hop is unsigned.
	Proved   bool
	Verdict  string
	Standing string
	Blocks   []Block
	Answers  []Row
	Names    []Row
	Warnings []string
}

// A Block is a hop, a completion or a review.
type Block struct {
	Title, Signature string
	Signed           bool
	// Depth is its level in the tree. Reviews are siblings under the completion.
	Depth int
	Rows  []Row
}

// A Row is a label and one or more lines.
type Row struct {
	Label string
	Lines []string
}

func row(label string, lines ...string) Row {
	for i := range lines {
		lines[i] = safetext.Printable(lines[i])
	}
	return Row{label, lines}
}

// caveat says what an offline audit cannot know.
const caveat = "Checked offline, which cannot show that the issuer is trusted or that the token is unrevoked."

// view is a token that has at least one hop.
type view struct{ *localapi.Token }

// New describes a token, which must have a hop, as of its At. now serves only to
// say that it has expired since.
func New(token *localapi.Token, now time.Time) *Report {
	t := view{token}
	r := &Report{
		Title:    fmt.Sprintf("AIP token (%s, %s policy)", word(t.Format), word(t.Profile)),
		Proved:   t.proved(),
		Verdict:  "Every block is signed, and no hop widens the one before",
		Standing: t.standing(now),
		Blocks:   t.blocks(),
		Answers:  t.answers(),
	}
	if !r.Proved {
		r.Verdict = "NOT PROVED: a hop is unsigned, so any earlier holder could have written it"
	}
	byName := func(a, b string) int { return cmp.Compare(t.Names[a], t.Names[b]) }
	for _, id := range slices.SortedFunc(maps.Keys(t.Names), byName) {
		r.Names = append(r.Names, row(word(t.Names[id]), word(id)))
	}
	for _, warning := range append(t.rejections(), t.Warnings...) {
		r.Warnings = append(r.Warnings, safetext.Printable(warning))
	}
	return r
}

// rejections returns a warning for each review that rejected the result, so that valid signatures
// are not mistaken for a good result.
func (t view) rejections() (warnings []string) {
	reviews := t.Attestations
	if t.Countersignature != nil {
		reviews = append([]localapi.Review{*t.Countersignature}, reviews...)
	}
	for _, r := range reviews {
		if !r.Verified {
			warnings = append(warnings, t.who(r.Reviewer)+" rejected the result")
		}
	}
	return warnings
}

func (t view) proved() bool {
	return t.Proved && !slices.ContainsFunc(t.Hops, func(h localapi.Hop) bool { return !h.Signed })
}

func (t view) last() localapi.Hop { return t.Hops[len(t.Hops)-1] }

func (t view) standing(now time.Time) string {
	text, expires := "As of "+stamp(t.At), t.last().ExpiresAt
	switch {
	case !t.At.Before(expires):
		text += ": already expired, at " + stamp(expires)
	case !now.Before(expires):
		text += ": not yet expired; it has expired since"
	default:
		text += ": not expired"
	}
	if t.Completion != nil {
		text += ". It is completed, so it is a record and allows no call"
	}
	return text
}

// who never shortens an identifier, since a look-alike prefix is cheap to make.
func (t view) who(id string) string { return word(cmp.Or(t.Names[id], id)) }

var plain = regexp.MustCompile(`^[\w.:/*@%+=-]+$`)

// word quotes text that could otherwise be read as part of the sentence around it.
func word(s string) string {
	if plain.MatchString(s) {
		return s
	}
	return strconv.Quote(s)
}

func words(list []string) string {
	if len(list) == 0 {
		return "(nothing)"
	}
	quoted := make([]string, len(list))
	for i, s := range list {
		quoted[i] = word(s)
	}
	return strings.Join(quoted, ", ")
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func dollars(amount string) string { return "$" + word(amount) }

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
