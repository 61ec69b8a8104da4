package manifest

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

const (
	aipKeyPrefix = "aip:key:ed25519:"
	// maxDocumentKeys bounds the signatures that one document or token can cost.
	maxDocumentKeys = 16
)

var aipVersion = regexp.MustCompile(`^1\.[0-9]+$`)

// An IdentityDocument is AIP's self-signed list of an agent's keys.
type IdentityDocument struct {
	ID      identity.AIP
	Name    string
	Keys    []DocumentKey
	Expires time.Time

	// ForbidEphemeralGrants is delegation.allow_ephemeral_grants: false.
	ForbidEphemeralGrants bool
	// RequireAIP and MinimumPolicyProfile are what the agent demands of callers.
	RequireAIP           bool
	MinimumPolicyProfile string
}

// A DocumentKey is one of an agent's Ed25519 keys, with the time in which it is valid.
type DocumentKey struct {
	ID                    string
	Key                   keys.PublicKey
	ValidFrom, ValidUntil time.Time
}

// ValidAt reports whether t is within the key's window, both ends included.
func (k DocumentKey) ValidAt(t time.Time) bool {
	return !t.Before(k.ValidFrom) && !t.After(k.ValidUntil)
}

// The reference drops null and unknown members before it checks the signature,
// so we write neither.
type wireDocument struct {
	AIP        string          `json:"aip"`
	ID         string          `json:"id"`
	Name       string          `json:"name,omitzero"`
	PublicKeys []wireKey       `json:"public_keys"`
	Delegation *wireDelegation `json:"delegation,omitzero"`
	Protocols  strictjson.Raw  `json:"protocols,omitzero"`
	Expires    time.Time       `json:"expires"`
	Signature  string          `json:"document_signature,omitzero"`
}

type wireKey struct {
	ID         string    `json:"id"`
	Type       string    `json:"type"`
	Multibase  string    `json:"public_key_multibase"`
	ValidFrom  time.Time `json:"valid_from"`
	ValidUntil time.Time `json:"valid_until"`
}

type wireDelegation struct {
	AllowEphemeralGrants *bool `json:"allow_ephemeral_grants"`
}

type wireProtocols struct {
	MCP struct {
		RequireAIP           bool   `json:"require_aip,omitzero"`
		MinimumPolicyProfile string `json:"minimum_policy_profile,omitzero"`
	} `json:"mcp"`
}

// SignIdentityDocument returns the JSON to serve at d.ID's DocumentURL. The
// signer's key must be among d's. It is listed first, which is the only one
// that AIP's reference reads.
func SignIdentityDocument(d IdentityDocument, signer keys.Signer) ([]byte, error) {
	first := slices.IndexFunc(d.Keys, func(k DocumentKey) bool { return k.Key == signer.Public() })
	if first < 0 || len(d.Keys) > maxDocumentKeys {
		return nil, fmt.Errorf("a document lists its signer's key, and at most %d in all", maxDocumentKeys)
	}
	second := func(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
	w := wireDocument{AIP: "1.0", ID: d.ID.String(), Name: d.Name, Expires: second(d.Expires)}
	for _, k := range slices.Concat(d.Keys[first:first+1], d.Keys[:first], d.Keys[first+1:]) {
		id, err := identity.NewAIP(k.Key)
		if err != nil {
			return nil, err
		}
		w.PublicKeys = append(w.PublicKeys, wireKey{k.ID, "Ed25519", strings.TrimPrefix(id.String(), aipKeyPrefix), second(k.ValidFrom), second(k.ValidUntil)})
	}
	if d.ForbidEphemeralGrants {
		w.Delegation = &wireDelegation{new(false)}
	}
	var protocols wireProtocols
	protocols.MCP.RequireAIP, protocols.MCP.MinimumPolicyProfile = d.RequireAIP, d.MinimumPolicyProfile
	if protocols != (wireProtocols{}) {
		w.Protocols, _ = strictjson.Marshal(protocols) // a bool and a string
	}
	if _, err := w.document(); err != nil {
		return nil, err
	}
	signed, err := strictjson.Marshal(w)
	if err != nil {
		return nil, err
	}
	signature, err := signer.Sign(signed)
	if err != nil {
		return nil, err
	}
	w.Signature = b64.Encode(signature)
	return strictjson.Marshal(w)
}

// VerifyIdentityDocument checks that a document is current and signed by a key
// of its own that is valid now. That shows nothing about who wrote it: compare
// its ID with the identifier whose URL it came from.
func VerifyIdentityDocument(data []byte, now time.Time) (*IdentityDocument, error) {
	d, err := verifyIdentityDocument(data, now)
	if err != nil {
		return nil, fault.AIPIdentityUnresolvable.Errorf("identity document: %w", err)
	}
	return d, nil
}

func verifyIdentityDocument(data []byte, now time.Time) (*IdentityDocument, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("larger than %d KiB", MaxSize>>10)
	}
	var w wireDocument
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return nil, err
	}
	d, err := w.document()
	if err != nil {
		return nil, err
	}
	signed, err := strictjson.CanonicalWithout(data, "document_signature")
	if err != nil {
		return nil, err
	}
	signature := decodeSignature(w.Signature)
	if !slices.ContainsFunc(d.Keys, func(k DocumentKey) bool { return k.ValidAt(now) && k.Key.Verify(signed, signature) }) {
		return nil, errors.New("no key that is valid now has signed it")
	}
	if !now.Before(d.Expires) {
		return nil, fmt.Errorf("expired at %s", d.Expires.Format(time.RFC3339))
	}
	return d, nil
}

func (w *wireDocument) document() (d *IdentityDocument, err error) {
	if !aipVersion.MatchString(w.AIP) {
		return nil, fmt.Errorf("version %.16q is not 1.x", w.AIP)
	}
	if len(w.PublicKeys) > maxDocumentKeys {
		return nil, fmt.Errorf("more than %d keys", maxDocumentKeys)
	}
	d = &IdentityDocument{Name: w.Name, Expires: w.Expires}
	if d.ID, err = identity.ParseAIP(w.ID); err != nil {
		return nil, err
	}
	for _, k := range w.PublicKeys {
		if k.Type != "Ed25519" {
			continue // a later minor version may add kinds
		}
		id, err := identity.ParseAIP(aipKeyPrefix + k.Multibase)
		if err != nil || k.ValidFrom.IsZero() || k.ValidUntil.IsZero() {
			return nil, fmt.Errorf("key %.32q is invalid or lacks its dates", k.ID)
		}
		if k.ID == "" || slices.ContainsFunc(d.Keys, func(other DocumentKey) bool { return other.ID == k.ID }) {
			return nil, fmt.Errorf("key %.32q has no id of its own", k.ID)
		}
		key, _ := id.Key()
		d.Keys = append(d.Keys, DocumentKey{k.ID, key, k.ValidFrom, k.ValidUntil})
	}
	if own, ok := d.ID.Key(); ok && (len(d.Keys) != 1 || d.Keys[0].Key != own) {
		return nil, errors.New("an aip:key document lists its own key and no other")
	}
	d.ForbidEphemeralGrants = w.Delegation != nil && w.Delegation.AllowEphemeralGrants != nil && !*w.Delegation.AllowEphemeralGrants
	// The reference implementation writes a list here, which is ignored.
	var protocols wireProtocols
	if w.Protocols.Kind() == '{' {
		err = strictjson.Unmarshal(w.Protocols, &protocols)
	}
	d.RequireAIP, d.MinimumPolicyProfile = protocols.MCP.RequireAIP, protocols.MCP.MinimumPolicyProfile
	return d, err
}

// decodeSignature reads each spelling that a release of the reference has
// written. A bad one decodes to bytes that verify nothing.
func decodeSignature(text string) []byte {
	if raw, err := hex.DecodeString(text); err == nil && len(raw) == 64 {
		return raw
	}
	raw, _ := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(text, "=")))
	return raw
}
