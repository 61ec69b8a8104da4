package field

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func FuzzID(f *testing.F) {
	const id, parent = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	for value, want := range map[string]string{
		"00-" + id + "-" + parent + "-01":                      id,
		"01-" + id + "-" + parent + "-01-more":                 id,
		"00-" + id + "-" + parent + "-01-more":                 "",
		"ff-" + id + "-" + parent + "-01":                      "",
		"00-" + strings.ToUpper(id) + "-" + parent + "-01":     "",
		"00-" + strings.Repeat("0", 32) + "-" + parent + "-01": "",
		"00-" + id + "-" + strings.Repeat("0", 16) + "-01":     "",
	} {
		assert.Equal(f, want, TraceID(http.Header{"Traceparent": {value}}), value)
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		assert.Regexp(t, `^([0-9a-f]{32})?$`, TraceID(http.Header{"Traceparent": {value}}))
	})
}
