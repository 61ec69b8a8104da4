package transport_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

// A caller that knows the server's root key needs no certificate authority.
func Example() {
	root, _ := keys.Generate(keys.Ed25519)
	certificate, _ := transport.NewCertificate(root, time.Now())
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{*certificate}}
	server.StartTLS()
	defer server.Close()

	client := &http.Client{Transport: transport.NewRoundTripper(transport.Trust{Key: root.Public()})}
	resp, err := client.Get(server.URL)
	if err != nil {
		fmt.Println(err)
		return
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
	// Output: 200 OK
}
