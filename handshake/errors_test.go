package handshake

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestParseError(t *testing.T) {
	assert.JSONEq(t, `{"error":{"code":"A","message":""}}`, string(ErrorBody("A", "")))
	for body, want := range map[string][2]string{
		string(ErrorBody("A", "bad \xff")):                                                {"A", "bad \ufffd"},
		`{"message_type":"error","payload":{"code":"B","reason":"no","retryable":false}}`: {"B", "no"},
		`{"error":{"code":"C","message":"\u001b[2J\n"}}`:                                  {"C", "\ufffd[2J\ufffd"},
		`{"error":{"code":"D","message":"` + strings.Repeat("a", 999) + `"}}`:             {"D", strings.Repeat("a", maxErrorMessage)},

		`{"error":{"code":"a\nb","message":"no"}}`: {},
		`{"payload":{"code":"E"}}`:                 {},
		`{"error":"no"}`:                           {},
		`<html>`:                                   {},
	} {
		code, message, ok := ParseError([]byte(body))
		assert.Equal(t, want, [2]string{code, message}, body)
		assert.Equal(t, want[0] != "", ok, body)
	}
}
