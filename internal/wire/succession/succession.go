// Package succession is how a root key names the one that replaces it.
//
// A statement is the old key's word alone. It counts only inside something that
// the new key has signed, a Manifest or a certificate, so that nobody can name
// another agent's key as its own successor.
package succession

import (
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// Extension is the Manifest's member that holds a Chain.
const Extension = "com.github.parley-agents.succession"

const (
	statementType = "parley-succession+jwt"
	// maxLength is how many rotations a peer can miss and still follow.
	maxLength        = 8
	maxStatementSize = 1 << 10
)

type claims struct {
	Old      identity.AID `json:"iss"`
	New      identity.AID `json:"sub"`
	IssuedAt int64        `json:"iat"`
}

// A Chain is an agent's latest statements, oldest first.
type Chain []string

// Extend returns c with the statement that old, whose AID is from, gives way to next.
func (c Chain) Extend(old keys.Signer, from, next identity.AID, now time.Time) (Chain, error) {
	statement, err := jws.Sign(old, jws.Header{Alg: jws.LegacyAlg(old.Public()), Typ: statementType}, claims{from, next, now.Unix()})
	if err != nil {
		return nil, err
	}
	return append(slices.Clone(c[max(0, len(c)+1-maxLength):]), statement), nil
}

func parse(statement string) (token *jws.Token, c claims, ok bool) {
	if len(statement) > maxStatementSize {
		return nil, c, false
	}
	token, err := jws.Parse(statement)
	ok = err == nil && token.Header.Typ == statementType && strictjson.UnmarshalClosed(token.Claims, &c) == nil
	return token, c, ok && !c.Old.IsZero() && !c.New.IsZero()
}

// Former returns the keys that c claims went before, oldest first. Nothing is verified.
func (c Chain) Former() (former []keys.PublicKey) {
	for _, statement := range c[:min(len(c), maxLength)] {
		if _, claimed, ok := parse(statement); ok {
			former = append(former, claimed.Old.Key())
		}
	}
	return former
}

// Path returns the successors of pinned, if each was named by the one before
// and the last is current. Otherwise it returns nil.
func (c Chain) Path(pinned, current keys.PublicKey) (path []identity.AID) {
	holder := pinned
	for _, statement := range c[:min(len(c), maxLength)] {
		token, claimed, ok := parse(statement)
		if ok && path == nil && claimed.Old.Key() != pinned {
			continue
		}
		if !ok || claimed.Old.Key() != holder || token.Verify(holder) != nil {
			return nil
		}
		path, holder = append(path, claimed.New), claimed.New.Key()
	}
	if holder != current {
		return nil
	}
	return path
}
