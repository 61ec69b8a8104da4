// Package b64 is base64url without padding, with one spelling for each value. Start with [Decode].
package b64

import (
	"encoding/base64"
	"errors"
	"strings"
)

var encoding = base64.RawURLEncoding.Strict()

// Encode returns the text of b.
func Encode(b []byte) string { return encoding.EncodeToString(b) }

// Decode accepts only what Encode returns. The standard library's strict mode
// still skips line breaks, which would give a signed value many spellings.
func Decode(s string) ([]byte, error) {
	b, err := encoding.DecodeString(s)
	if err != nil || strings.ContainsAny(s, "\r\n") {
		return nil, errors.New("not unpadded base64url")
	}
	return b, nil
}
