// Package field names the HTTP headers that pass between sidecars, in net/http's canonical spelling. Start
// with the constants; [IsReserved] says which headers only parley may set.
package field

import (
	"iter"
	"net/http"
	"regexp"
	"strings"
)

// AITP's fields.
const (
	TCT          = "X-Aitp-Tct"
	PoPChallenge = "X-Aitp-Pop-Challenge"
	PoPResponse  = "X-Aitp-Pop-Response"
	SessionID    = "X-Aitp-Session-Id"
)

// Receiver holds the AID that a call is meant for. It is signed in place of the authority, so the signature
// is valid over any address of that receiver, and for no other receiver.
const Receiver = "Parley-Receiver"

// Tier tells an agent its caller's tier. In the last reply of a handshake, it tells the peer its own tier.
const Tier = "Parley-Tier"

// AttributionWarning tells an anonymous writer that the operator would like it to identify itself.
const AttributionWarning = "X-Neotoma-Attribution-Warning"

// AIP's fields.
const (
	AIPToken    = "X-Aip-Token"
	AIPTokenRef = "X-Aip-Token-Ref"
)

// Token carries an AIP token between the agent and its own sidecar, either way.
const Token = "Parley-Token"

// DelegationToken gives the agent's own sidecar an AITP delegation to call on.
const DelegationToken = "Parley-Delegation-Token"

// Identity holds an AIP identity's signed statement that the call's root key acts for it.
const Identity = "Parley-Identity"

// Delegate asks the agent's own sidecar to add a hop for the receiver.
const Delegate = "Parley-Delegate"

// Forwarder tells the agent's own sidecar the loopback URL that a call came by,
// so that the URLs in a peer's A2A card can lead back to it.
const Forwarder = "Parley-Forwarder"

// Elements yields the items of a comma-separated field, such as Connection, from all of its lines.
func Elements(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for element := range strings.SplitSeq(line, ",") {
				if !yield(strings.TrimSpace(element)) {
					return
				}
			}
		}
	}
}

// HasPrefix reports whether a field's name begins with prefix, which is in
// lower case, in any spelling that a server might merge with it: Python's
// servers read _ as -, and PHP's read . that way too.
func HasPrefix(name, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		c := name[i]
		switch {
		case 'A' <= c && c <= 'Z':
			c += 'a' - 'A'
		case (c < 'a' || c > 'z') && (c < '0' || c > '9'):
			c = '-'
		}
		if c != prefix[i] {
			return false
		}
	}
	return true
}

// IsReserved reports whether only parley may set the field, in either direction.
func IsReserved(name string) bool { return HasPrefix(name, "parley-") || HasPrefix(name, "x-aitp-") }

// IsOurs reports whether a request's field is reserved, or is a signature,
// which is made for one hop.
func IsOurs(name string) bool {
	return IsReserved(name) || name == "Signature" || name == "Signature-Input" || name == "Signature-Key" || name == "Signature-Agent"
}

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
