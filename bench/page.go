package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

const (
	tableBegins = "<!-- The benchmark writes from here. -->\n"
	tableEnds   = "<!-- The benchmark writes up to here. -->\n"
)

// A page is a Markdown file with a place for the table of figures.
type page struct{ path, before, after string }

func readPage(path string) (*page, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	before, rest, _ := strings.Cut(string(text), tableBegins)
	_, after, ok := strings.Cut(rest, tableEnds)
	if !ok {
		return nil, fmt.Errorf("%s must have the line %q, and then %q", path, tableBegins, tableEnds)
	}
	return &page{path, before, after}, nil
}

// write replaces the table, and the chart that is named like the page.
func (p *page) write(r *report) error {
	return errors.Join(
		os.WriteFile(p.path, []byte(p.before+tableBegins+r.table()+tableEnds+p.after), 0o600),
		os.WriteFile(strings.TrimSuffix(p.path, ".md")+".svg", r.chart(), 0o600))
}

func (r *report) table() string {
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s\n\n| Work | parley | Beside | Ratio | Target | Multiple of the floor |\n|---|---|---|---|---|---|\n", r.conditions())
	for _, f := range r.Figures {
		var beside, floor string
		if f.Rivals != nil {
			beside = f.Rivals[0].Name + ": " + f.Rivals[0].with(" "+f.Unit)
		}
		if l := f.Floor; l != nil {
			floor = fmt.Sprintf("%s (floor: %s µs for %s)", number(l.Multiple.Median), number(l.Micros.Median), l.signatures)
		}
		fmt.Fprintf(&b, "| %s | %s | %s | %s | %s | %s |\n", f.Work, f.Parley.with(" "+f.Unit), beside, f.ratio(), f.verdict(), floor)
	}
	return b.String() + "\n"
}
