package fetch_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/net/fetch"
)

func TestRevocationDataKeepsTheGuards(t *testing.T) {
	var dialled []string
	network := unplugged(&dialled, "10.1.1.1")
	for url, want := range map[string]string{"http://ca.example/crl": "private_hosts", "ldap://ca.example/crl": "not an http or https URL"} {
		for _, request := range [][]byte{nil, []byte("request")} {
			_, err := network.Revocation(t.Context(), fetch.Policy{}, url, request)
			require.ErrorContains(t, err, want)
		}
	}
	require.Empty(t, dialled)

	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/moved" {
			http.Redirect(w, r, "/", http.StatusFound)
			return
		}
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s,%s,%s", r.Method, r.Header.Get("Content-Type"), body)
	}))
	defer server.Close()
	policy := fetch.Policy{PrivateHosts: []string{"127.0.0.1"}}
	for want, request := range map[string][]byte{"GET,,": nil, "POST,application/ocsp-request,request": []byte("request")} {
		got, err := fetch.Network{}.Revocation(t.Context(), policy, server.URL, request)
		require.NoError(t, err)
		assert.Equal(t, want, string(got))
	}
	_, err := fetch.Network{}.Revocation(t.Context(), policy, server.URL+"/moved", nil)
	assert.Equal(t, fetch.StatusError(http.StatusFound), err)
	_, err = fetch.Network{}.Get(t.Context(), policy, server.URL)
	assert.ErrorContains(t, err, "not an https URL")
}
