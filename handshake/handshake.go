// Package handshake implements the mutual handshake of the Agent Identity &
// Trust Protocol (AITP), and the tokens that it issues.
//
// Start with [Initiate] or [Respond]. Four messages pass, and each side ends
// with a [Session]: who the peer is, and a Trust Context Token (TCT) in each direction.
//
//	Initiate          hello ──▶       Respond
//	ConsumeAck        ◀── ack
//	                  commit ──▶      ConsumeCommit
//	ConsumeCommitAck  ◀── commit ack
//
// Nothing here does I/O or remembers another handshake. The caller carries the
// messages, reads each with [ParseEnvelope], refuses a message id that it has
// seen in the last ten minutes, and limits rates. On a later call, an issuer
// uses [VerifyTCT] and then has the presenter prove its key, with a [Challenge]
// or otherwise: a TCT is never a bearer token.
//
// A refusal is an error with a method ErrorCode() string, which gives AITP's
// code. Its text is for the operator; send a peer the code alone.
package handshake

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// Limits that AITP sets or recommends.
const (
	// MaxMessageSize bounds an envelope, in bytes.
	MaxMessageSize = 64 << 10
	// MaxSkew is how far a peer's clock may be from ours. It allows for a time
	// in the future, and never lengthens the life of a Manifest or a TCT.
	MaxSkew = 5 * time.Minute

	maxPending  = 5 * time.Minute
	tctLifetime = time.Hour
)

// Limits that we chose.
const (
	challengeLifetime = time.Minute
	maxPoPHeader      = 4 << 10
	maxSnapshotAge    = 24 * time.Hour
	maxSnapshotSize   = 256 << 10
	maxErrorMessage   = 256
)

// A Config is one side of a handshake. The first three fields are required.
type Config struct {
	Signer keys.Signer
	// Manifest is ours, from [manifest.Sign], with a pinned-key identity.
	Manifest *manifest.Manifest
	// Policy says whether a peer's key, or its issuer and subject, are trusted, and what the peer may be
	// granted; an entry that ends in * allows all that begins with the rest.
	// It is first asked before the peer has proved anything, so it must have
	// no side effects. It is asked again in round two.
	Policy func(Peer) (allow []string, trusted bool)

	// OIDC, if set, is presented in place of our pinned key to a peer that trusts its issuer.
	OIDC *OIDC
	// VerifyOIDC checks the token of a peer whose issuer is among our Manifest's
	// anchors, and whom Policy trusts. Nil refuses all such peers.
	VerifyOIDC func(token string, claimed identity.Hint, b identity.Binding) error

	// Request returns the grants to ask for. Nil asks for all that is offered.
	Request func(peer *manifest.Manifest) []string
	// Version returns the one revision that an authenticated peer may speak.
	// Nil allows that of our Manifest, which is the only one ever spoken.
	Version func(Peer) string
	// MayDelegate says whether an authenticated peer gets a voucher with its
	// TCT. Nil gives none, and aitp/0.1 has none.
	MayDelegate func(Peer) bool
	// Revoked is asked about the TCT that we receive, after every other check.
	// Nil leaves revocation to the caller.
	Revoked func(*TCT) bool
	// Extensions go in our hello or ack.
	Extensions map[string]json.RawMessage

	// Now and Rand are the system's if nil.
	Now  func() time.Time
	Rand io.Reader
}

func (c *Config) prepare() error {
	if c.Signer == nil || c.Policy == nil || c.Manifest == nil || c.Manifest.Object() == nil {
		return errors.New("a handshake needs a Signer, a Policy and a signed Manifest")
	}
	if c.Manifest.AID.Key() != c.Signer.Public() || c.Manifest.IdentityHint.Type != identity.PinnedKey {
		return errors.New("our Manifest must name the Signer's key as a pinned key")
	}
	if c.Request == nil {
		c.Request = func(peer *manifest.Manifest) []string { return peer.OfferedCapabilities }
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Rand == nil {
		c.Rand = rand.Reader
	}
	return nil
}

// A Peer is the other side, as its hello or ack describes it.
type Peer struct {
	// AID keeps the peer's spelling. Decide trust on AID.Key().
	AID identity.AID
	// Subject is a name that a pinned peer chose for itself, and Issuer is then empty.
	Subject, Issuer string
	Manifest        *manifest.Manifest
	Extensions      map[string]json.RawMessage
}

// A Session is the result of a handshake.
type Session struct {
	Peer Peer
	// Issued is the TCT that we gave the peer, and Held the one that it gave us.
	Issued, Held *TCT
}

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
