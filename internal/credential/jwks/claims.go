package jwks

import (
	"cmp"

	"github.com/lestrrat-go/jwx/v3/jwt"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jws"
)

// ReadClaims decodes the claims of another issuer's JWT. jwx reads the named registered
// claims, and own receives the claims that it declares. The signature is not checked.
//
// jwx accepts duplicate claims, so the JSON is checked first. Times belong in own, because
// jwx would accept one written as a string, and would drop its fraction.
func ReadClaims(t *jws.Token, own any, registered ...string) (jwt.Token, error) {
	var all map[string]any
	if err := cmp.Or(strictjson.Unmarshal(t.Claims, own), strictjson.Unmarshal(t.Claims, &all)); err != nil {
		return nil, err
	}
	claims := jwt.New()
	for _, name := range registered {
		// jwx refuses null, which we read as an empty value.
		list, _ := all[name].([]any)
		for i := range list {
			if list[i] == nil {
				list[i] = ""
			}
		}
		if all[name] == nil {
			continue
		}
		if err := claims.Set(name, all[name]); err != nil {
			return nil, err
		}
	}
	return claims, nil
}
