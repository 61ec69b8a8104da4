package transport_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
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
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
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

	// Under any other key, nothing is sent.
	other, _ := keys.Generate(keys.Ed25519)
	client.Transport = transport.NewRoundTripper(transport.Trust{Key: other.Public()})
	_, err = client.Get(server.URL) //nolint:bodyclose // there is no response
	var refusal interface{ ErrorCode() string }
	if errors.As(err, &refusal) {
		fmt.Println(refusal.ErrorCode())
	}
	// Output:
	// 200 OK
	// server_unverified
}
