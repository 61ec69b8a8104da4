package httpsig

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sfv"
)

// selectAgent chooses by tag, since a CDN may have added a signature of its own.
func selectAgent(signatures []*Signature, lines []string) (*Signature, *Key, error) {
	i := slices.IndexFunc(signatures, func(s *Signature) bool { return s.Tag == SchemeWebBotAuth })
	if i < 0 {
		return nil, nil, fault.SignatureInvalid.Errorf("no signature has the tag %s", SchemeWebBotAuth)
	}
	s := signatures[i]
	if s.KeyID == "" || s.Expires.IsZero() {
		return nil, nil, fault.SignatureInvalid.Errorf("a Web Bot Auth signature has keyid and expires")
	}
	url, params, err := s.coveredAgent(lines)
	if err != nil {
		return nil, nil, err
	}
	kind, _ := params.Get("type").Token()
	s.keyIDIsThumbprint = true
	return s, &Key{Scheme: SchemeWebBotAuth, URL: strings.Clone(url), Document: strings.Clone(cmp.Or(kind, "directory")), ID: strings.Clone(s.KeyID)}, nil
}

// coveredAgent returns the part of Signature-Agent that s signs. That is the whole
// string in the older form of the field. In the dictionary form it is the member
// that a component selects, or else the member with the signature's label.
func (s *Signature) coveredAgent(lines []string) (string, sfv.Params, error) {
	name, whole := s.pickedAgent(), s.Covers("signature-agent")
	bare := strings.HasPrefix(strings.TrimSpace(lines[0]), `"`)
	if !whole && (name == "" || bare) {
		return "", nil, s.Require("signature-agent")
	}
	if bare {
		name, lines = "agent", []string{"agent=" + strings.TrimSpace(strings.Join(lines, ""))}
	}
	members, err := sfv.Parse(lines)
	if err != nil {
		return "", nil, fault.SignatureInvalid.Errorf("Signature-Agent: %w", err)
	}
	if name == "" && len(members) == 1 {
		name = members[0].Key
	}
	member, _ := members.Get(cmp.Or(name, s.Label))
	url, ok := member.Value.Text()
	if !ok {
		return "", nil, fault.InvalidKey.Errorf("Signature-Agent has no string for the signature %.64q", s.Label)
	}
	return url, member.Params, nil
}

func (s *Signature) pickedAgent() string {
	for _, c := range s.components {
		if quoted, ok := strings.CutPrefix(c.params, ";key="); ok && c.name == "signature-agent" {
			name, _ := strconv.Unquote(quoted)
			return name
		}
	}
	return ""
}
