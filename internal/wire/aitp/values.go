package aitp

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

// An ID is a message_id or a jti: a version 4 UUID in lower case.
type ID string

var idLayout = regexp.MustCompile(`^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`)

// NewID draws an ID.
func NewID(rand io.Reader) (ID, error) {
	b, err := NewNonce(rand)
	if err != nil {
		return "", err
	}
	b[6] = b[6]&0x0f | 0x40
	b[8] = b[8]&0x3f | 0x80
	return ID(fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])), nil
}

// UnmarshalText accepts one spelling, so that an ID cannot slip past a deny list.
func (id *ID) UnmarshalText(text []byte) error {
	if !idLayout.Match(text) {
		return errors.New("not a version 4 UUID in lower case")
	}
	*id = ID(text)
	return nil
}

// A Time is whole seconds since 1970.
type Time int64

// maxTime ends the year 9999. Later times have no RFC 3339 form.
const maxTime = 253402300799

// At returns t, rounded down.
func At(t time.Time) Time { return Time(t.Unix()) }

// Time returns t in UTC.
func (t Time) Time() time.Time { return time.Unix(int64(t), 0).UTC() }

func (t Time) String() string { return t.Time().Format(time.RFC3339) }

// UnmarshalJSON accepts decimal digits alone.
func (t *Time) UnmarshalJSON(data []byte) error {
	n, err := strconv.ParseUint(string(data), 10, 63)
	if err != nil || n > maxTime {
		return errors.New("a time is a whole number of seconds between 1970 and 9999")
	}
	*t = Time(n)
	return nil
}

// A Text is a string that is not empty, so the zero value means absent.
type Text string

// UnmarshalText refuses the empty string.
func (t *Text) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return errors.New("the string is empty")
	}
	*t = Text(text)
	return nil
}

// A Hint is an [identity.Hint] as a Manifest or a handshake carries it.
type Hint struct {
	Type      Text `json:"type"`
	Subject   Text `json:"subject"`
	Issuer    Text `json:"issuer,omitzero"`
	PublicKey Text `json:"public_key,omitzero"`
}

// HintOf returns the wire form of h.
func HintOf(h identity.Hint) Hint {
	return Hint{Text(h.Type), Text(h.Subject), Text(h.Issuer), Text(h.PublicKey)}
}

// Identity is the inverse of [HintOf].
func (h Hint) Identity() identity.Hint {
	return identity.Hint{Type: string(h.Type), Subject: string(h.Subject), Issuer: string(h.Issuer), PublicKey: string(h.PublicKey)}
}

// A Set is a list of capabilities, or of other names: none is empty, holds
// white space or is repeated.
type Set []string

// Check reports why s is not a Set.
func (s Set) Check() error {
	seen := make(map[string]bool, len(s))
	for _, name := range s {
		if name == "" || strings.ContainsFunc(name, isSpace) || seen[name] {
			return fmt.Errorf("%.64q is empty, holds white space or is repeated", name)
		}
		seen[name] = true
	}
	return nil
}

// isSpace is \s of ECMA-262, which differs from Unicode's in two characters.
func isSpace(r rune) bool { return r == '\uFEFF' || r != '\u0085' && unicode.IsSpace(r) }

// UnmarshalJSON reads and checks a Set.
func (s *Set) UnmarshalJSON(data []byte) error {
	if err := strictjson.Unmarshal(data, (*[]string)(s)); err != nil {
		return err
	}
	return s.Check()
}

// Lacks returns the first of names that s does not hold, compared exactly.
func (s Set) Lacks(names []string) (name string, lacks bool) {
	held := make(map[string]bool, len(s))
	for _, name := range s {
		held[name] = true
	}
	for _, name := range names {
		if !held[name] {
			return name, true
		}
	}
	return "", false
}

// Extensions is the only kind of object that may have any members.
type Extensions map[string]json.RawMessage

// IsZero keeps an empty object off the wire: some peers drop one before they
// verify the signature.
func (e Extensions) IsZero() bool { return len(e) == 0 }

// UnmarshalJSON keeps the canonical form, because that is what was signed: the
// digits of a number beyond a float64's precision are not.
func (e *Extensions) UnmarshalJSON(data []byte) error {
	canonical, err := strictjson.Canonical(data)
	if err != nil {
		return err
	}
	return strictjson.Unmarshal(canonical, (*map[string]json.RawMessage)(e))
}

// An Object is a JSON object kept as it was received, for a later check.
type Object []byte

// MarshalJSON implements [json.Marshaler].
func (o Object) MarshalJSON() ([]byte, error) { return o, nil }

// UnmarshalJSON refuses every other kind of value.
func (o *Object) UnmarshalJSON(data []byte) error {
	if strictjson.Raw(data).Kind() != '{' {
		return errors.New("not an object")
	}
	*o = append(Object(nil), data...)
	return nil
}

// The revisions that parley speaks. There is no negotiation between them.
const (
	// Version is the default.
	Version = "aitp/0.3"
	// Version01 is spoken only with a peer that is marked for it.
	Version01 = "aitp/0.1"
)

// CheckVersion returns an error for a version that we do not speak. Its text
// is meant to follow the document's name, as in "the Manifest is aitp/0.2".
func CheckVersion(version string) error {
	switch version {
	case Version, Version01:
		return nil
	case "aitp/0.2":
		return fmt.Errorf("is %s, which parley does not speak: it names four encodings that cannot be told apart", version)
	}
	return fmt.Errorf("is %.32q, not %s or %s", version, Version, Version01)
}
