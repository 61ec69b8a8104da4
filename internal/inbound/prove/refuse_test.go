package prove

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

const sampleTrace = "4bf92f3577b34da6a3ce929d0e0e4736"

func TestTraceID(t *testing.T) {
	for form, valid := range map[string]bool{
		"00-T-00f067aa0ba902b7-01": true, "01-T-00f067aa0ba902b7-01-more": true,
		"00-T-00f067aa0ba902b7-01-more": false, "ff-T-00f067aa0ba902b7-01": false,
		"00-T-0000000000000000-01": false, "00-T-00F067AA0BA902B7-01": false, "T": false,
	} {
		assert.Equal(t, valid, traceID(http.Header{"Traceparent": {strings.Replace(form, "T", sampleTrace, 1)}}) == sampleTrace, form)
	}
}

func FuzzTraceID(f *testing.F) {
	f.Add("00-" + sampleTrace + "-00f067aa0ba902b7-01")
	f.Add("00-" + strings.Repeat("0", 32) + "-00f067aa0ba902b7-01")
	f.Fuzz(func(t *testing.T, line string) {
		id := traceID(http.Header{"Traceparent": {line}})
		assert.Regexp(t, `^[0-9a-f]{32}$`, id)
		assert.NotEmpty(t, strings.Trim(id, "0"))
	})
}
