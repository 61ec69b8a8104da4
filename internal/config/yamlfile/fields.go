package yamlfile

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
)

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
