// Package delegation makes and checks the tokens of the Agent Identity
// Protocol: compact ones, which are JWTs, and chained ones, which are Biscuits
// whose every hop is signed by its delegator. It does no I/O.
//
// An issuer starts with [Issue]. A receiver calls [Parse], decides whether it
// trusts [Token.Issuer], calls [Token.Verify] once, and calls [Chain.Authorize]
// for each request. A holder passes on part of what it has with
// [Chain.Delegate], and reports the outcome with [Chain.Complete].
//
// Three duties are the receiver's own. Anyone can issue itself any scope, so it
// must know which issuers it trusts, and for what. Anyone who has seen a token
// can present it, so it must make the caller prove that it is [Chain.Holder].
// And it must look up each [Hop.ID] among those that it knows to be revoked.
// What a delegator's identity document says of delegation is not known here.
//
// An error has an ErrorCode method, which returns one of AIP's codes, or
// parley's code for an invalid request if an argument is at fault.
package delegation

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/biscuit"
)

// MaxSize bounds the text of a token, in bytes.
const MaxSize = 32 << 10

// A Token is well formed, but nothing in it can be believed before
// [Token.Verify]. It does not change, and may be shared.
type Token struct {
	text    string
	blocks  []block // a compact token has one
	biscuit *biscuit.Token
	compact *compact
}

// Parse reads a compact or a chained token of up to [MaxSize] bytes and 32
// blocks. It checks no signature.
func Parse(text string) (*Token, error) {
	if text == "" {
		return nil, fault.AIPTokenMissing.Errorf("there is no token")
	}
	t, err := parse(text)
	if err != nil {
		return nil, fault.AIPTokenMalformed.Errorf("%w", err)
	}
	return t, nil
}

// JWT chains are refused because a holder can remove the last links, and so undo their restrictions.
var errJWTChain = errors.New("a JWT chain (aip-link+jwt) is not supported")

func parse(text string) (*Token, error) {
	switch {
	case len(text) > MaxSize:
		return nil, fault.Limitf("the token is over the limit of %d bytes", MaxSize)
	case strings.Contains(text, "~"):
		return nil, errJWTChain
	case strings.Contains(text, "."):
		return parseCompact(text)
	}
	return parseChained(text)
}

func parseChained(text string) (*Token, error) {
	bare := strings.TrimRight(text, "=")
	data, err := b64.Decode(bare)
	if err != nil || bare != text && len(text) != base64.URLEncoding.EncodedLen(len(data)) {
		return nil, errors.New("the token is neither a JWT nor base64url")
	}
	container, err := biscuit.Parse(data)
	if err != nil {
		return nil, err
	}
	programs, err := container.Programs(checkText)
	if err != nil {
		return nil, err
	}
	t := &Token{text: text, biscuit: container, blocks: make([]block, len(programs))}
	previous := kind(-1)
	for i, program := range programs {
		b := &t.blocks[i]
		if err := b.read(program); err != nil {
			return nil, fmt.Errorf("block %d: %w", i, err)
		}
		if !slices.Contains(follows[b.kind], previous) {
			return nil, fmt.Errorf("block %d: %s is out of order", i, kinds[b.kind].name)
		}
		previous = b.kind
	}
	return t, nil
}

// Issuer returns who the token says issued it. Refuse an issuer that you do not
// trust before you call Verify, which may have to fetch its keys.
func (t *Token) Issuer() identity.AIP { return t.blocks[0].signer }

// Completed reports whether the token says that its work is done. Such a token
// allows no call, so a receiver need not fetch keys for it.
func (t *Token) Completed() bool { return t.blocks[len(t.blocks)-1].kind >= completion }
