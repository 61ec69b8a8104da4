package tokenview

import (
	_ "embed"
	"html/template"
	"io"
)

//go:embed page.html
var pageSource string

// maxIndent keeps a long chain on the page.
const maxIndent = 6

// HTML writes the report as one page, which has no script and loads nothing.
func (r *Report) HTML(w io.Writer) error {
	page, err := template.New("page").Funcs(template.FuncMap{
		"caveat": func() string { return caveat },
		"indent": func(depth int) int { return 24 * min(depth, maxIndent) },
	}).Parse(pageSource)
	if err != nil {
		return err
	}
	return page.Execute(w, r)
}
