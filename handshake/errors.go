package handshake

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

var errorCode = safetext.NewPattern(64, `^[A-Za-z0-9_.-]+$`)

type wireError struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

// ErrorBody returns a refusal in the unsigned form that AITP's reference sends
// and reads. The message must not say which check of policy failed.
func ErrorBody(code, message string) []byte {
	// Only invalid UTF-8 could make this fail.
	body, _ := strictjson.Marshal(map[string]wireError{"error": {printable(code), printable(message)}})
	return body
}

// ParseError reads a peer's refusal: an error envelope, or what [ErrorBody]
// returns. Neither is authenticated here, so it can explain a failure and must
// decide nothing else. The message is cut short and made safe to print.
func ParseError(body []byte) (code, message string, ok bool) {
	var w struct {
		Error   wireError `json:"error"`
		Type    string    `json:"message_type"`
		Payload struct {
			Code   string `json:"code"`
			Reason string `json:"reason"`
		} `json:"payload"`
	}
	if len(body) > MaxMessageSize || strictjson.Unmarshal(body, &w) != nil {
		return "", "", false
	}
	code, message = w.Error.Code, w.Error.Message
	if w.Type == typeError {
		code, message = w.Payload.Code, w.Payload.Reason
	}
	if !errorCode.MatchString(code) {
		return "", "", false
	}
	return code, printable(message), true
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, fmt.Sprintf("%.*s", maxErrorMessage, text))
}
