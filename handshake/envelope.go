package handshake

import (
	"io"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

// The types of the handshake's four messages, in order.
const (
	TypeHello     = "mutual_hello"
	TypeHelloAck  = "mutual_hello_ack"
	TypeCommit    = "mutual_commit"
	TypeCommitAck = "mutual_commit_ack"
)

const (
	typeChallenge = "pop_challenge"
	typeResponse  = "pop_response"
	typeError     = "error"

	envelopeDomain = "aitp-envelope-v2\x00"
)

var messageTypes = []string{
	TypeHello, TypeHelloAck, TypeCommit, TypeCommitAck,
	typeChallenge, typeResponse, typeError, "tct", "identity_presentation",
}

// An Envelope is a well-formed, timely message, from [ParseEnvelope]. Its
// signature has not been checked, so its fields are only what the sender claims.
type Envelope struct {
	// Version is "aitp/0.3" or "aitp/0.1". Answer with a Manifest of the same.
	Version   string
	Type      string
	MessageID string
	Timestamp time.Time
	Sender    identity.AID
	// NonceEcho is a commit's pop_nonce_echo, by which to find the [Responder]
	// with that Nonce. It is empty if the commit has no valid one.
	NonceEcho string

	data      []byte
	payload   aitp.Object
	signature aitp.Signature
	greeting  *greeting // of a hello or an ack
}

type wireEnvelope struct {
	wireUnsigned
	Signature aitp.Signature `json:"signature"`
}

type wireUnsigned struct {
	Version    string          `json:"version"`
	Type       string          `json:"message_type"`
	MessageID  aitp.ID         `json:"message_id"`
	Timestamp  aitp.Time       `json:"timestamp"`
	Sender     wireSender      `json:"sender"`
	Payload    aitp.Object     `json:"payload"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

type wireSender struct {
	AID identity.AID `json:"agent_id"`
}

// ParseEnvelope checks a message's size, time, version and shape, in that order. It
// verifies no signature, so it is cheap enough to run for an unauthenticated caller.
func ParseEnvelope(data []byte, now time.Time) (*Envelope, error) {
	e, err := parseEnvelope(data, now)
	if err != nil {
		return nil, err
	}
	switch e.Type {
	case TypeHello, TypeHelloAck:
		if e.greeting, err = decodeGreeting(e); err != nil {
			return nil, err
		}
	case TypeCommit, TypeCommitAck:
		// In round two the signature is checked ahead of the payload's shape.
		e.NonceEcho = peekEcho(e.payload)
	}
	return e, nil
}

func parseEnvelope(data []byte, now time.Time) (*Envelope, error) {
	if len(data) > MaxMessageSize {
		return nil, fault.InvalidEnvelope.Errorf("%w", fault.Limitf("the message is larger than %d bytes", MaxMessageSize))
	}
	if err := checkTimeAndVersion(data, now); err != nil {
		return nil, err
	}
	var w wireEnvelope
	if err := aitp.Read(data, &w, "envelope", fault.InvalidEnvelope); err != nil {
		return nil, err
	}
	if !slices.Contains(messageTypes, w.Type) {
		return nil, fault.InvalidEnvelope.Errorf("unknown message_type %.64q", w.Type)
	}
	return &Envelope{
		Version: w.Version, Type: w.Type, MessageID: string(w.MessageID), Timestamp: w.Timestamp.Time(), Sender: w.Sender.AID,
		data: slices.Clone(data), payload: w.Payload, signature: w.Signature,
	}, nil
}

// checkTimeAndVersion reads only those two members, because the rest depends on the version.
func checkTimeAndVersion(data []byte, now time.Time) error {
	var head struct {
		Timestamp strictjson.Raw `json:"timestamp"`
		Version   any            `json:"version"`
	}
	if err := strictjson.Unmarshal(data, &head); err != nil {
		return fault.InvalidEnvelope.Errorf("envelope: %w", err)
	}
	var sent aitp.Time
	if sent.UnmarshalJSON(head.Timestamp) == nil && aitp.At(now).Time().Sub(sent.Time()).Abs() > MaxSkew {
		return fault.TimestampExpired.Errorf("the message is dated %s, and it is %s here", sent, aitp.At(now))
	}
	version, _ := head.Version.(string)
	if err := aitp.CheckVersion(version); err != nil {
		return fault.UnknownVersion.Errorf("the message %w", err)
	}
	return nil
}

// verify checks that aid sent and signed e.
func (e *Envelope) verify(aid identity.AID) error {
	if e.Sender == aid {
		input, err := revisionOf(e.Version).envelopeInput(e.data)
		if err == nil && e.signature.Verify(aid.Key(), input) {
			return nil
		}
	}
	return fault.InvalidSignature.Errorf("the %s is not signed by %s", e.Type, aid)
}

func (e *Envelope) expectVersion(version string) error {
	if e.Version != version {
		return fault.UnknownVersion.Errorf("the %s is %s, not %s", e.Type, e.Version, version)
	}
	return nil
}

func (e *Envelope) expect(messageType string) error {
	if e.Type != messageType {
		return fault.InvalidEnvelope.Errorf("expected %s, not %s", messageType, e.Type)
	}
	return nil
}

// newEnvelope starts a message, whose id and time a proof in its payload may cover.
func newEnvelope(version, messageType string, sender identity.AID, now time.Time, rand io.Reader) (wireUnsigned, error) {
	id, err := aitp.NewID(rand)
	return wireUnsigned{
		Version: version, Type: messageType, MessageID: id, Timestamp: aitp.At(now), Sender: wireSender{sender},
	}, err
}

func (w wireUnsigned) seal(payload any, signer keys.Signer) (data []byte, err error) {
	if w.Payload, err = strictjson.Marshal(payload); err != nil {
		return nil, err
	}
	unsigned, err := strictjson.Marshal(w)
	if err != nil {
		return nil, err
	}
	input, err := revisionOf(w.Version).envelopeInput(unsigned)
	if err != nil {
		return nil, err
	}
	signature, err := aitp.Sign(signer, input)
	if err != nil {
		return nil, err
	}
	data, err = strictjson.Marshal(wireEnvelope{w, signature})
	if len(data) > MaxMessageSize {
		return nil, fault.InvalidEnvelope.Errorf("our %s would be larger than %d bytes", w.Type, MaxMessageSize)
	}
	return data, err
}

// A greeting is the payload of round one. The identity and the Manifest are kept
// as received, because they are checked later and have their own error codes.
type greeting struct {
	Identity   aitp.Object     `json:"identity"`
	Manifest   aitp.Object     `json:"manifest"`
	Requested  aitp.Set        `json:"requested_grants"`
	Nonce      aitp.Nonce      `json:"pop_nonce"`
	Echo       *aitp.Nonce     `json:"pop_nonce_echo,omitzero"` // in an ack, and only there
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

func decodeGreeting(e *Envelope) (*greeting, error) {
	var g greeting
	if err := aitp.Read(e.payload, &g, e.Type, fault.InvalidEnvelope); err != nil {
		return nil, err
	}
	switch {
	case e.Type == TypeHello && g.Echo != nil:
		return nil, fault.UnknownField.Errorf("a %s has no pop_nonce_echo", e.Type)
	case e.Type == TypeHelloAck && g.Echo == nil:
		return nil, fault.InvalidEnvelope.Errorf("the %s lacks pop_nonce_echo", e.Type)
	}
	return &g, nil
}

// namesOther reports whether g's Manifest has an aid, and it is not this one.
func (g *greeting) namesOther(aid string) bool {
	var m struct {
		AID *string `json:"aid"`
	}
	return strictjson.Unmarshal(g.Manifest, &m) == nil && m.AID != nil && *m.AID != aid
}

// A commitment is the payload of round two.
type commitment struct {
	TCT        string          `json:"tct"`
	Voucher    aitp.Text       `json:"grant_voucher,omitzero"`
	Proof      aitp.Signature  `json:"pop_signature"`
	Echo       aitp.Nonce      `json:"pop_nonce_echo"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

func peekEcho(payload aitp.Object) string {
	var c struct {
		Echo *aitp.Nonce `json:"pop_nonce_echo"`
	}
	if strictjson.Unmarshal(payload, &c) != nil || c.Echo == nil {
		return ""
	}
	return c.Echo.String()
}
