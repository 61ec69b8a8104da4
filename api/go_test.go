package api_test

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/parley-agents/parley/"

// unnameable finds a type that another module could not write down.
var unnameable = regexp.MustCompile(`internal/|\w\.[a-z]\w*([^\w/.-]|$)`)

func TestSurfaceOfGo(t *testing.T) {
	var f facts
	for _, pkg := range publicPackages(t) {
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				f.addObject(pkg.Scope().Lookup(name))
			}
		}
	}
	for _, fact := range f {
		declaration, _, _ := strings.Cut(fact, ` = "`)
		assert.NotRegexp(t, unnameable, declaration)
	}
	f.check(t, "go.txt")
}

// publicPackages reads each top-level library from the compiler's export data.
func publicPackages(t *testing.T) (packages []*types.Package) {
	// Reading the folders here also tells the cache of test results when one changes.
	files, err := filepath.Glob("../*/*.go")
	require.NoError(t, err)
	var dirs []string
	for _, file := range files {
		source, err := os.ReadFile(file)
		require.NoError(t, err)
		if !strings.HasSuffix(file, "_test.go") && !strings.Contains("\n"+string(source), "\npackage main\n") {
			dirs = append(dirs, filepath.Dir(file))
		}
	}
	out, err := exec.Command("go", append([]string{"list", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, slices.Compact(dirs)...)...).Output()
	require.NoError(t, err)
	for line := range strings.Lines(string(out)) {
		name, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(file) }).Import(name)
		require.NoError(t, err)
		packages = append(packages, pkg)
	}
	return packages
}

func (f *facts) addObject(object types.Object) {
	pkg, name := "pkg "+object.Pkg().Name(), object.Name()
	switch o := object.(type) {
	case *types.Const:
		f.add("%s, const %s %s = %s", pkg, name, spell(o.Type()), o.Val().ExactString())
	case *types.Var:
		f.add("%s, var %s %s", pkg, name, spell(o.Type()))
	case *types.Func:
		f.add("%s, func %s%s", pkg, name, signature(o))
	case *types.TypeName:
		if o.IsAlias() {
			f.add("%s, type %s = %s", pkg, name, spell(types.Unalias(o.Type())))
			return
		}
		f.addType(pkg, name, o.Type().(*types.Named))
	}
}

func (f *facts) addType(pkg, name string, named *types.Named) {
	if fields, ok := named.Underlying().(*types.Struct); ok {
		f.add("%s, type %s struct", pkg, name)
		for field := range fields.Fields() {
			if field.Embedded() {
				f.add("%s, type %s struct, embedded %s", pkg, name, spell(field.Type()))
			} else if field.Exported() {
				f.add("%s, type %s struct, %s %s", pkg, name, field.Name(), spell(field.Type()))
			}
		}
	} else {
		// An interface is one fact, since a new method breaks those who implement it.
		f.add("%s, type %s %s", pkg, name, spell(named.Underlying()))
	}
	for method := range named.Methods() {
		if method.Exported() {
			f.add("%s, method (%s) %s%s", pkg, spell(method.Signature().Recv().Type()), method.Name(), signature(method))
		}
	}
}

func signature(function *types.Func) string {
	return strings.TrimPrefix(spell(function.Type()), "func")
}

var (
	parameterName = regexp.MustCompile(`(\(|, )\w+ `)
	loneResult    = regexp.MustCompile(`\) \(([^,()]+)\)`)
)

// spell leaves out the names of parameters and results, on which no caller depends.
func spell(t types.Type) string {
	text := types.TypeString(t, func(pkg *types.Package) string { return strings.TrimPrefix(pkg.Path(), module) })
	return loneResult.ReplaceAllString(parameterName.ReplaceAllString(text, "$1"), ") $1")
}
