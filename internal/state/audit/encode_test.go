package audit

import (
	"reflect"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// fill sets every field, so that one which appendJSON lacks is noticed.
func fill(t *rapid.T, v reflect.Value) {
	text := rapid.Custom(func(t *rapid.T) string {
		return rapid.String().Draw(t, "") + string(rapid.SliceOfN(rapid.Byte(), 1, 3).Draw(t, ""))
	})
	for _, field := range v.Fields() {
		if !field.CanSet() {
			continue
		}
		switch field := field.Addr().Interface().(type) {
		case *string:
			*field = text.Draw(t, "text")
		case *[]string:
			*field = rapid.SliceOfN(text, 0, 3).Draw(t, "list")
		case *int:
			*field = rapid.IntRange(0, 600).Draw(t, "number")
		case *float64:
			*field = float64(rapid.IntRange(0, 1e9).Draw(t, "microseconds")) / 1000
		case *bool:
			*field = rapid.Bool().Draw(t, "flag")
		case *time.Time:
			*field = time.Unix(0, rapid.Int64Range(0, 1<<62).Draw(t, "time")).UTC()
		case **Attribution:
			if rapid.Bool().Draw(t, "attributed") {
				*field = new(Attribution)
				fill(t, reflect.ValueOf(*field).Elem())
			}
		case *error:
		default:
			t.Fatalf("no value for a %T", field)
		}
	}
}

func TestAnEntryIsWrittenAsItsTagsSay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var e Entry
		fill(t, reflect.ValueOf(&e).Elem())
		want, err := json.Marshal(&e, jsontext.AllowInvalidUTF8(true))
		require.NoError(t, err)
		require.Equal(t, string(want), string(e.appendJSON(nil))+"}")
	})
}
