package sfv

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Bounds on one field. A part is a member, a parameter or an item of an inner list.
const (
	MaxSize  = 48 << 10
	maxParts = 1024
)

// Parse reads the lines of a Dictionary field. It refuses a repeated key, where
// RFC 9651 lets the last one win and another reader may not.
func Parse(lines []string) (Dictionary, error) {
	text := strings.Join(lines, ", ")
	if len(text) > MaxSize {
		return nil, fmt.Errorf("the field is longer than %d bytes", MaxSize)
	}
	p := parser{rest: strings.TrimLeft(text, " ")}
	if p.rest == "" {
		return nil, errors.New("the field is absent or empty")
	}
	if dict := p.dictionary(); p.err == nil {
		return dict, nil
	}
	return nil, fmt.Errorf("the field is not a structured dictionary: %w", p.err)
}

// A class is a set of bytes.
type class uint8

const (
	digit class = 1 << iota
	keyStart
	keyRest
	tokenStart
	tokenRest
	base64Digit
	unescaped // in a String
)

var classes = func() (table [256]class) {
	const digits, lower, upper = "0123456789", "abcdefghijklmnopqrstuvwxyz", "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	for c, members := range map[class]string{
		digit:       digits,
		keyStart:    lower + "*",
		keyRest:     lower + digits + "_-.*",
		tokenStart:  lower + upper + "*",
		tokenRest:   lower + upper + digits + "!#$%&'*+-.^_`|~:/",
		base64Digit: lower + upper + digits + "+/=",
		unescaped:   lower + upper + digits + " !#$%&'()*+,-./:;<=>?@[]^_`{|}~",
	} {
		for _, b := range []byte(members) {
			table[b] |= c
		}
	}
	return table
}()

func is(b byte, c class) bool { return classes[b]&c != 0 }

// A parser follows section 4.2. After a failure it has no input left, so every loop ends.
type parser struct {
	rest  string
	parts int
	err   error
}

func (p *parser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
	p.rest = ""
}

func (p *parser) at(c class) bool { return p.rest != "" && is(p.rest[0], c) }

func (p *parser) skip(b byte) bool {
	found := p.rest != "" && p.rest[0] == b
	if found {
		p.rest = p.rest[1:]
	}
	return found
}

// run takes the bytes of a class.
func (p *parser) run(c class) string {
	text, n := p.rest, 0
	for n < len(text) && is(text[n], c) {
		n++
	}
	p.rest = text[n:]
	return text[:n]
}

func (p *parser) count() {
	p.parts++
	if p.parts > maxParts {
		p.fail("it has more than %d parts", maxParts)
	}
}

func (p *parser) dictionary() (dict Dictionary) {
	for {
		p.count()
		m := Member{Key: p.key()}
		if _, repeated := dict.Get(m.Key); repeated {
			p.fail("it repeats a key")
		}
		switch {
		case !p.skip('='):
			m.Value = True
		case p.skip('('):
			m.List = p.innerList()
		default:
			m.Value = p.value()
		}
		m.Params = p.params()
		dict = append(dict, m)
		p.rest = strings.TrimLeft(p.rest, " \t")
		if p.rest == "" {
			return dict
		} else if !p.skip(',') {
			p.fail("a comma should come before %.16q", p.rest)
		}
		p.rest = strings.TrimLeft(p.rest, " \t")
	}
}

func (p *parser) innerList() []Item {
	list := make([]Item, 0, min(strings.Count(p.rest, " ")+1, 16))
	for p.err == nil {
		p.rest = strings.TrimLeft(p.rest, " ")
		if p.skip(')') {
			break
		}
		p.count()
		list = append(list, Item{Value: p.value(), Params: p.params()})
		if !strings.HasPrefix(p.rest, " ") && !strings.HasPrefix(p.rest, ")") {
			p.fail("an inner list is not closed")
		}
	}
	return list
}

func (p *parser) params() (params Params) {
	for p.skip(';') {
		p.count()
		p.rest = strings.TrimLeft(p.rest, " ")
		param := Param{p.key(), True}
		if p.skip('=') {
			param.Value = p.value()
		}
		if i := slices.IndexFunc(params, func(q Param) bool { return q.Key == param.Key }); i >= 0 {
			params[i] = param
		} else {
			params = append(params, param)
		}
	}
	return params
}

func (p *parser) key() string {
	if !p.at(keyStart) {
		p.fail("%.16q does not begin with a key", p.rest)
	}
	return p.run(keyRest)
}

func (p *parser) value() (v Value) {
	start, ok := p.rest, true
	switch {
	case p.at(tokenStart):
		p.run(tokenRest)
	case p.skip('"'):
		ok = p.text()
	case p.skip('?'):
		ok = p.skip('0') || p.skip('1')
	case p.skip(':'):
		v, ok = p.byteSequence()
	case p.skip('%'):
		v, ok = p.displayString()
	case p.skip('@'):
		v, ok = p.number()
		v, ok = "@"+v, ok && !strings.Contains(string(v), ".")
	default:
		v, ok = p.number()
	}
	if !ok {
		p.fail("%.16q does not begin with a value", start)
		return ""
	} else if v == "" {
		return Value(start[:len(start)-len(p.rest)])
	}
	return v
}

func (p *parser) text() bool {
	for p.run(unescaped); p.skip('\\'); p.run(unescaped) {
		if !p.skip('"') && !p.skip('\\') {
			return false
		}
	}
	return p.skip('"')
}

func (p *parser) number() (Value, bool) {
	negative, whole := p.skip('-'), p.run(digit)
	n, err := strconv.ParseUint(whole, 10, 64)
	text, ok := strconv.FormatUint(n, 10), err == nil && len(whole) <= 15
	if p.skip('.') {
		fraction := p.run(digit)
		if len(whole) > 12 || fraction == "" || len(fraction) > 3 {
			return "", false
		}
		text += "." + fraction[:1] + strings.TrimRight(fraction[1:], "0")
	}
	if negative && strings.Trim(text, "0.") != "" {
		text = "-" + text
	}
	return Value(text), ok
}

// byteSequence adds any padding that is missing, and clears the bits that it leaves unused.
func (p *parser) byteSequence() (Value, bool) {
	digits := p.run(base64Digit)
	if !strings.HasSuffix(digits, "=") {
		digits += "==="[:-len(digits)&3]
	}
	content, err := base64.StdEncoding.DecodeString(digits)
	return Value(":" + base64.StdEncoding.EncodeToString(content) + ":"), err == nil && p.skip(':')
}

func (p *parser) displayString() (Value, bool) {
	opened := p.skip('"')
	escaped, rest, closed := strings.Cut(p.rest, `"`)
	p.rest = rest
	content, err := url.PathUnescape(escaped)
	if !opened || !closed || err != nil || !utf8.ValidString(content) {
		return "", false
	}
	for i, b := range []byte(escaped) {
		if b < ' ' || b > '~' || b == '%' && strings.ContainsAny(escaped[i:i+3], "ABCDEF") {
			return "", false
		}
	}
	canonical := []byte(`%"`)
	for _, b := range []byte(content) {
		if b < ' ' || b > '~' || b == '%' || b == '"' {
			canonical = fmt.Appendf(canonical, "%%%02x", b)
		} else {
			canonical = append(canonical, b)
		}
	}
	return Value(append(canonical, '"')), true
}
