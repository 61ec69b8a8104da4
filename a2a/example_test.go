package a2a_test

import (
	"fmt"
	"log"

	"github.com/parley-agents/parley/a2a"
	"github.com/parley-agents/parley/keys"
)

func Example() {
	key, err := keys.Generate(keys.Ed25519)
	if err != nil {
		log.Fatal(err)
	}
	card, err := a2a.Sign([]byte(`{"name": "Owl counter", "url": "https://bob.example/a2a"}`), key, "https://bob.example/jwks.json")
	if err != nil {
		log.Fatal(err)
	}

	signed, err := a2a.Verify(card, key.Public())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", signed)
	// Output:
	// {"name":"Owl counter","supportedInterfaces":[{"protocolBinding":"JSONRPC","protocolVersion":"0.3.0","url":"https://bob.example/a2a"}]}
}
