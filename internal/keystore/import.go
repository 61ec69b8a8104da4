package keystore

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
)

// ParseKey reads a private key as PEM, as a JWK, or as `aitp keygen` writes it.
// The last keeps the spelling of its AID, which others may have enrolled.
func ParseKey(text []byte) (*keys.PrivateKey, identity.AID, error) {
	if bytes.Contains(text, []byte("seed:")) && !bytes.Contains(text, []byte("{")) {
		return parseKeygen(string(text))
	}
	key, err := keys.ParsePrivate(text)
	if err != nil {
		return nil, identity.AID{}, err
	}
	aid, err := identity.NewAID(key.Public())
	return key, aid, err
}

func parseKeygen(text string) (*keys.PrivateKey, identity.AID, error) {
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		fields[strings.TrimSpace(name)] = strings.TrimSpace(value)
	}
	aid, err := identity.ParseAID(fields["aid"])
	if err != nil {
		return nil, identity.AID{}, errors.New("the line `aid:` is missing or holds no AID")
	}
	seed, err := hex.DecodeString(fields["seed"])
	if err != nil {
		return nil, identity.AID{}, errors.New("the seed is not hexadecimal")
	}
	key, err := keys.FromSeed(aid.Key().Algorithm(), seed)
	if err != nil || key.Public() != aid.Key() {
		return nil, identity.AID{}, errors.New("the seed is not the key of the AID beside it")
	}
	return key, aid, nil
}
