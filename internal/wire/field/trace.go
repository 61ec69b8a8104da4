package field

import (
	"net/http"
	"regexp"
	"strings"
)

// Only a later version may have more parts.
var traceparent = regexp.MustCompile(`^([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-[0-9a-f]{2}(-.*)?$`)

// TraceID returns the W3C Trace Context id of a request, or "" if it has no valid traceparent.
func TraceID(h http.Header) string {
	lines := h["Traceparent"]
	if len(lines) != 1 || len(lines[0]) > 512 {
		return ""
	}
	m := traceparent.FindStringSubmatch(lines[0])
	if m == nil || m[1] == "ff" || m[1] == "00" && m[4] != "" || strings.Trim(m[2], "0") == "" || strings.Trim(m[3], "0") == "" {
		return ""
	}
	return m[2]
}
