package httpsig

import (
	"net/http"

	"github.com/dunglas/httpsfv"

	"github.com/parley-agents/parley/internal/fault"
)

// SchemeJKTJWT is the Signature-Key scheme whose JWT [ParseJKTJWT] reads.
const SchemeJKTJWT = "jkt-jwt"

// A Key is a member of Signature-Key: the signer's word on where its key is.
type Key struct {
	Scheme string
	JWT    string
}

// Select returns the first signature whose member of Signature-Key has a
// supported scheme, and that member. The signature must cover signature-key, or
// another identity could vouch for the same key and take over the request.
func Select(h http.Header) (*Signature, *Key, error) {
	signatures, err := Parse(h)
	if err != nil {
		return nil, nil, err
	}
	members, err := parseDictionary(h["Signature-Key"])
	if err != nil {
		return nil, nil, fault.SignatureInvalid.Errorf("Signature-Key: %w", err)
	}
	var unsupported httpsfv.Token
	for _, s := range signatures {
		scheme, params, ok := itemOf[httpsfv.Token](members, s.Label)
		switch {
		case ok && scheme == SchemeJKTJWT:
			return selectJKTJWT(s, params)
		case ok:
			unsupported = scheme
		}
	}
	if unsupported != "" {
		return nil, nil, fault.UnsupportedScheme.Errorf("the Signature-Key scheme %.32q is not supported", unsupported)
	}
	return nil, nil, fault.SignatureInvalid.Errorf("Signature-Key names no scheme under the label of a signature")
}

func selectJKTJWT(s *Signature, params *httpsfv.Params) (*Signature, *Key, error) {
	if err := s.Require("signature-key"); err != nil {
		return nil, nil, err
	}
	jwt, ok := paramOf[string](params, "jwt")
	if !ok {
		return nil, nil, fault.InvalidKey.Errorf("the jkt-jwt member of Signature-Key has no jwt string")
	}
	s.inlineKey = true
	return s, &Key{Scheme: SchemeJKTJWT, JWT: jwt}, nil
}

// JKTJWTField returns the value of Signature-Key for a token from [IssueJKTJWT].
func JKTJWTField(label, jwt string) string {
	return label + "=" + SchemeJKTJWT + `;jwt="` + jwt + `"`
}
