package httpsig

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sfv"
	"github.com/parley-agents/parley/keys"
)

// maxInteger is the largest Integer of a structured field.
const maxInteger = 999_999_999_999_999

// Params says what to sign. A parameter with its zero value is not sent.
type Params struct {
	// Label is "sig" if empty.
	Label string
	// Components are lower-case names with any parameters, such as "@method",
	// "content-digest" or `signature-agent;key="sig"`.
	Components       []string
	Created, Expires time.Time
	// Nonce keeps equal requests within one second from looking like a replay.
	Nonce           string
	KeyID, Alg, Tag string
}

// Sign sets Signature-Input and Signature in r.Header, in place of any that
// were there. Every covered field must already have its final value.
func Sign(r *Request, signer keys.Signer, p Params) error {
	return sign(r, signer, p, false)
}

// SignResponse is [Sign] for the header of the response to r. It can cover that
// header's fields, and derived components of r such as "@authority;req".
func SignResponse(header http.Header, r *Request, signer keys.Signer, p Params) error {
	message := *r
	message.Header = header
	return sign(&message, signer, p, true)
}

func sign(r *Request, signer keys.Signer, p Params, ofResponse bool) error {
	label := cmp.Or(p.Label, "sig")
	if !sfv.IsKey(label) {
		return fault.InvalidInput.Errorf("label %.64q is not a structured field key", label)
	}
	if r.Header == nil {
		return fault.InvalidInput.Errorf("the request has no Header to hold a signature")
	}
	if err := checkAlg(p.Alg, signer.Public()); err != nil {
		return err
	}
	components, err := parseComponents(p.Components)
	if err != nil {
		return err
	}
	buffer := scratches.Get().(*scratch)
	defer scratches.Put(buffer)
	b, err := p.appendTo(appendComponents(append(append(buffer[:0], label...), '='), components))
	if err != nil {
		return err
	}
	input := string(b)
	s := Signature{components: components, params: input[len(label)+1:], ofResponse: ofResponse}
	base, err := s.appendBase(buffer[:0], r, standardQuery)
	if err != nil {
		return err
	}
	value, err := signer.Sign(base)
	if err != nil {
		return err
	}
	r.Header.Set("Signature-Input", input)
	r.Header.Set("Signature", string(appendByteSequence(append(buffer[:0], input[:len(label)+1]...), value)))
	return nil
}

func parseComponents(texts []string) ([]component, error) {
	if len(texts) > maxComponents {
		return nil, fault.InvalidInput.Errorf("a signature covers at most %d components", maxComponents)
	}
	components := make([]component, len(texts))
	for i, text := range texts {
		name, params, ok := strings.Cut(text, ";")
		components[i].name = name
		if !ok {
			continue
		}
		dict, err := sfv.Parse([]string{"c=" + strconv.Quote(name) + ";" + params})
		if err != nil || len(dict) != 1 {
			return nil, fault.InvalidInput.Errorf("component %.64q has malformed parameters", text)
		}
		if components[i], err = componentOf(dict[0].Item); err != nil {
			return nil, err
		}
	}
	return components, nil
}

func appendComponents(b []byte, components []component) []byte {
	b = append(b, '(')
	for i, c := range components {
		if i > 0 {
			b = append(b, ' ')
		}
		b = c.appendID(b)
	}
	return append(b, ')')
}

func (p *Params) appendTo(b []byte) ([]byte, error) {
	for _, param := range [...]struct {
		prefix string
		value  time.Time
	}{{";created=", p.Created}, {";expires=", p.Expires}} {
		if param.value.IsZero() {
			continue
		}
		seconds := param.value.Unix()
		if seconds < 0 || seconds > maxInteger {
			return nil, fault.InvalidInput.Errorf("the time %d is out of range", seconds)
		}
		b = strconv.AppendInt(append(b, param.prefix...), seconds, 10)
	}
	for _, param := range [...]struct{ prefix, value string }{
		{";nonce=", p.Nonce}, {";keyid=", p.KeyID}, {";alg=", p.Alg}, {";tag=", p.Tag},
	} {
		if param.value == "" {
			continue
		}
		if strings.ContainsFunc(param.value, func(r rune) bool { return r < ' ' || r > '~' }) {
			return nil, fault.InvalidInput.Errorf("parameter %.64q is not printable ASCII", param.value)
		}
		// Go and RFC 9651 quote printable ASCII alike.
		b = strconv.AppendQuote(append(b, param.prefix...), param.value)
	}
	return b, nil
}
