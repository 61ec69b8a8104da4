// Package succession holds the signed statements in which a root key names the key
// that replaces it. [Chain.Extend] adds a statement, and [Chain.Path] verifies them.
//
// Only the old key signs a statement. It must therefore arrive inside a Manifest or a certificate
// that the new key has signed. Otherwise an agent could name another agent's key as its successor.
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

// Extend returns c with a new statement, in which old, whose AID is from, names next as its successor.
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

// Former returns the earlier keys that c names, oldest first. It verifies nothing.
func (c Chain) Former() (former []keys.PublicKey) {
	for _, statement := range c[:min(len(c), maxLength)] {
		if _, claimed, ok := parse(statement); ok {
			former = append(former, claimed.Old.Key())
		}
	}
	return former
}

// Path returns the successors of pinned, up to and including current. It
// returns nil unless each was named by the key before it.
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
