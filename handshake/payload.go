package handshake

import (
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
)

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
