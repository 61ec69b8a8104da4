package httpsig

import (
	"errors"
	"fmt"
	"strings"

	"github.com/dunglas/httpsfv"
)

// parseDictionary reads the lines of a Dictionary field. It refuses a repeated
// key, where RFC 9651 lets the last one win and another reader may not.
func parseDictionary(lines []string) (*httpsfv.Dictionary, error) {
	text := strings.Join(lines, ", ")
	if len(text) > maxFieldSize {
		return nil, fmt.Errorf("the field is longer than %d bytes", maxFieldSize)
	}
	if strings.Count(text, ",")+strings.Count(text, ";")+strings.Count(text, " ") > maxParts {
		return nil, fmt.Errorf("the field has more than %d parts", maxParts)
	}
	dict, err := httpsfv.UnmarshalDictionary([]string{text})
	switch {
	case err != nil:
		return nil, fmt.Errorf("the field is not a structured dictionary: %w", err)
	case len(dict.Names()) == 0:
		return nil, errors.New("the field is absent or empty")
	case len(dict.Names()) != countMembers(text):
		return nil, errors.New("the field repeats a key")
	}
	return dict, nil
}

// countMembers counts the members of a valid Dictionary that is not empty.
func countMembers(text string) int {
	if !strings.Contains(text, ",") {
		return 1
	}
	members, quoted, escapes := 1, false, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
			escapes = text[i-1] != '%' // a Display String has no backslash escapes
		case c == '\\' && escapes:
			i++
		case c == ',' && !quoted:
			members++
		}
	}
	return members
}

// itemOf returns the member under key, if it is an Item that holds a T.
func itemOf[T any](dict *httpsfv.Dictionary, key string) (T, *httpsfv.Params, bool) {
	member, _ := dict.Get(key)
	item, _ := member.(httpsfv.Item)
	value, ok := item.Value.(T)
	return value, item.Params, ok
}

// paramOf returns the parameter under key, if it is a T.
func paramOf[T any](params *httpsfv.Params, key string) (T, bool) {
	param, _ := params.Get(key)
	value, ok := param.(T)
	return value, ok
}

// isKey reports whether s can be the key of a Dictionary.
func isKey(s string) bool {
	return s != "" && (s[0] == '*' || 'a' <= s[0] && s[0] <= 'z') && isLowerOr(s, "_-.*")
}

// isLowerOr reports whether s has only lower-case letters, digits and bytes of extra.
func isLowerOr(s, extra string) bool {
	for _, c := range []byte(s) {
		if (c < 'a' || c > 'z') && (c < '0' || c > '9') && strings.IndexByte(extra, c) < 0 {
			return false
		}
	}
	return true
}
