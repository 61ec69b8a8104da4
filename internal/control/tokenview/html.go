package tokenview

import (
	_ "embed"
	"fmt"
	"html"
	"io"
	"strings"
)

//go:embed page.css
var style string

// maxIndent keeps a long chain on the page.
const maxIndent = 6

// A page is built without html/template, whose use of reflection would keep every
// method of every library in the binary: a third of its size.
type page struct{ strings.Builder }

// markup is HTML of our own, which is not escaped. Go converts only a constant string to it
// implicitly.
type markup string

// add writes a line, and escapes each string among the arguments. They must be placed only between
// tags.
func (p *page) add(format markup, args ...any) {
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			args[i] = html.EscapeString(text)
		}
	}
	fmt.Fprintf(p, string(format)+"\n", args...)
}

func unless(ok bool, class markup) markup {
	if ok {
		return ""
	}
	return class
}

// HTML writes the report as one page, which has no script and loads nothing.
func (r *Report) HTML(w io.Writer) error {
	var p page
	p.add(`<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>%s</title>
<style>
%s</style>
</head>
<body>
<h1>%[1]s</h1>`, r.Title, markup(style))
	p.add(`<div class="box%s"><p><strong>%s.</strong></p><p>%s.</p></div>`, unless(r.Proved, " unproved"), r.Verdict, r.Standing)
	for _, warning := range r.Warnings {
		p.add(`<p class="box warning">Warning: %s</p>`, warning)
	}
	p.add(`<h2>The five audit questions</h2><div class="answers">`)
	p.table(r.Answers)
	p.add(`</div><h2>The chain</h2><ol class="chain">`)
	for i, b := range r.Blocks {
		p.add(`<li class="box%s" style="margin-left: %dpx">`, unless(b.Signed, " unproved"), 24*min(b.Depth, maxIndent))
		p.add(`<h3>%d. %s <span class="signature">%s</span></h3>`, i, b.Title, b.Signature)
		p.table(b.Rows)
		p.add(`</li>`)
	}
	p.add(`</ol>`)
	if r.Names != nil {
		p.add(`<h2>Names, as the agent that made this page knows them</h2>`)
		p.table(r.Names)
	}
	p.add(`<footer>%s This page is not evidence: keep the token, which <code>parley token show</code> checks again.</footer>
</body>
</html>`, caveat)
	_, err := io.WriteString(w, p.String())
	return err
}

func (p *page) table(rows []Row) {
	p.add(`<table>`)
	for _, row := range rows {
		p.add(`<tr%s><th scope="row">%s</th><td>`, unless(row.Label != "gave up", ` class="lost"`), row.Label)
		for _, line := range row.Lines {
			p.add(`<div>%s</div>`, line)
		}
		p.add(`</td></tr>`)
	}
	p.add(`</table>`)
}
