package httpsig_test

import (
	"crypto/rand"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/keys"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	now := time.Now()
	components := []string{"@method", "@target-uri", "signature-key"}

	// The root key signs once an hour, and a short-lived key signs each request.
	root, err := keys.Generate(keys.ES256)
	check(err)
	shortLived, err := keys.Generate(keys.Ed25519)
	check(err)
	jwt, err := httpsig.IssueJKTJWT(root, shortLived.Public(), now, time.Hour)
	check(err)
	r := &httpsig.Request{Method: "GET", Scheme: "https", Authority: "bob.example", Target: "/search?q=owls", Header: http.Header{}}
	r.Header.Set("Signature-Key", httpsig.JKTJWTField("sig", jwt))
	check(httpsig.Sign(r, shortLived, httpsig.Params{Components: components, Created: now, Nonce: rand.Text()}))

	// The receiver learns which root key is calling.
	signature, key, err := httpsig.Select(r.Header)
	check(err)
	check(signature.Require(components...))
	check(signature.CheckTime(now, time.Minute))
	token, err := httpsig.ParseJKTJWT(key.JWT)
	check(err)
	check(token.CheckTime(now, time.Minute))
	check(token.Verify())
	_, err = signature.Verify(r, token.Key.Verifier())
	fmt.Println(token.Identity == root.Public(), err)

	r.Target = "/search?q=bats"
	_, err = signature.Verify(r, token.Key.Verifier())
	fmt.Println(httpsig.ErrorField(err))
	// Output:
	// true <nil>
	// error=invalid_signature
}
