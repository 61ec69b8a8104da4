package delegation

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/datalog"
)

// USD is an amount in whole US cents.
type USD int64

var decimal = regexp.MustCompile(`^(\d{1,15})(?:\.(\d{1,32}))?$`)

// ParseUSD reads dollars in decimal, such as "0.50", and rounds down to a cent.
func ParseUSD(text string) (USD, error) {
	parts := decimal.FindStringSubmatch(text)
	if parts == nil {
		return 0, fault.RequestInvalid.Errorf("%.64q is not an amount of dollars such as 0.50", text)
	}
	cents, err := strconv.ParseInt(parts[1]+(parts[2] + "00")[:2], 10, 64)
	return USD(cents), err
}

// String returns dollars with two decimals and no currency sign.
func (u USD) String() string {
	digits, negative := strings.CutPrefix(strconv.FormatInt(int64(u), 10), "-")
	digits = strings.Repeat("0", max(0, 3-len(digits))) + digits
	if negative {
		digits = "-" + digits
	}
	return digits[:len(digits)-2] + "." + digits[len(digits)-2:]
}

// A Profile ranks how expressive a token's policy is, not how strict.
type Profile int

// AIP's policy profiles.
const (
	Simple   Profile = iota // only the templates for scope, expiry and depth
	Standard                // further Datalog, without recursion
	Advanced                // recursive rules
)

var profiles = []string{"simple", "standard", "advanced"}

// ParseProfile reads "simple", "standard" or "advanced".
func ParseProfile(text string) (Profile, error) {
	i := slices.Index(profiles, text)
	if i < 0 {
		return 0, fault.RequestInvalid.Errorf("the policy profile %.64q is not simple, standard or advanced", text)
	}
	return Profile(i), nil
}

func (p Profile) String() string {
	if p < Simple || p > Advanced {
		return "profile " + strconv.Itoa(int(p))
	}
	return profiles[p]
}

// checkText refuses what could break out of a string or disguise it. Other
// verifiers print a block without escapes, and then read the printed text.
func checkText(s string) error {
	if len(s) > datalog.MaxString {
		return fmt.Errorf("a string is over the limit of %d bytes", datalog.MaxString)
	}
	if !utf8.ValidString(s) || strings.ContainsFunc(s, unsafeRune) {
		return fmt.Errorf("%.64q holds a quote, a backslash or a control character", s)
	}
	return nil
}

func unsafeRune(r rune) bool {
	if r <= '~' {
		return r < ' ' || r == '"' || r == '\\'
	}
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// tag finds what a browser takes for the start of markup, so "a < b" passes.
var tag = regexp.MustCompile(`<[A-Za-z/!?]`)

// checkProse adds to checkText for a string that a reviewer will read.
func checkProse(name, s string) error {
	if strings.TrimSpace(s) == "" {
		return fmt.Errorf("%s is blank", name)
	}
	if tag.MatchString(s) {
		return fmt.Errorf("%s %.64q holds markup", name, s)
	}
	return nil
}
