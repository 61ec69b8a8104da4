package yamlfile

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

// maxDepth bounds nesting, because the parser's memory grows with the square of the depth.
const maxDepth = 64

func parse(text []byte) (*ast.File, error) {
	tokens := lexer.Tokenize(string(text))
	if err := checkDepth(tokens); err != nil {
		return nil, err
	}
	file, err := parser.Parse(tokens, 0)
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		line := syntax.GetToken().Position.Line
		return nil, &Error{line, errors.New(cmp.Or(mistakeOn(string(text), line), syntax.GetMessage()))}
	}
	return file, err
}

// commonMistakes are syntax errors for which the parser's own message names no cause.
var commonMistakes = []struct{ pattern, cause string }{
	{"^ *```", "a Markdown code fence; remove the lines that begin with ```"},
	{`^ *\t`, "the line is indented with a tab; use spaces"},
	{`^ *[–—•]`, "a list's item begins with a typographic dash or a bullet; use -"},
	{`^[ -]*\w+:[^\s/]`, "a space must follow the colon"},
	{`"[^"]*\\`, "a backslash between double quotes begins an escape; use single quotes"},
	{`[\[,:-] *\*\s*($|[,\]}])`, "put a value that begins with * in quotes"},
	{`path: *[^"'\s]*/\{`, `put a path that has braces in quotes, as in "/{tenant}/admin"`},
}

// mistakeOn returns the mistake on a line that does not parse, if it is a common one.
func mistakeOn(text string, number int) string {
	for line := range strings.Lines(text) {
		number--
		if number > 0 {
			continue
		}
		for _, mistake := range commonMistakes {
			if regexp.MustCompile(mistake.pattern).MatchString(line) {
				return mistake.cause
			}
		}
		break
	}
	return ""
}

// checkDepth counts open brackets, and the dashes on one line. Nesting by
// indentation needs no count, since the text itself grows with its square.
func checkDepth(tokens token.Tokens) error {
	var brackets, dashes, line int
	for _, t := range tokens {
		if t.Position.Line != line {
			dashes, line = 0, t.Position.Line
		}
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets = max(brackets-1, 0)
		case token.SequenceEntryType, token.MappingKeyType:
			dashes++
		}
		if brackets+dashes > maxDepth {
			return &Error{line, fmt.Errorf("nested more than %d deep", maxDepth)}
		}
	}
	return nil
}

func keyOf(f reflect.StructField) string {
	name, _, _ := strings.Cut(f.Tag.Get("yaml"), ",")
	if name == "-" {
		return ""
	}
	return name
}

func field(t reflect.Type, key string) (reflect.StructField, bool) {
	for f := range t.Fields() {
		if key != "" && keyOf(f) == key {
			return f, true
		}
	}
	return reflect.StructField{}, false
}

func unknownKey(key string, t reflect.Type) error {
	key = key[:min(len(key), 64)]
	nearest, least := "", 0
	for f := range t.Fields() {
		known := keyOf(f)
		if d := editDistance(strings.ToLower(key), known); known != "" && (nearest == "" || d < least) {
			nearest, least = known, d
		}
	}
	if nearest == "" {
		return errors.New("expected a single value")
	}
	return fmt.Errorf("unknown key %q; the nearest known key is %q", key, nearest)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
