package localapi_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/parley-agents/parley/localapi"
)

// An agent calls the peer bob through the daemon beside it.
func Example() {
	client := &http.Client{Transport: new(localapi.Client)}
	resp, err := client.Get("http://bob/search?q=owls")
	if err != nil {
		fmt.Println(err)
		return
	}
	defer resp.Body.Close()
	if refusal := localapi.ResponseError(resp); refusal != nil {
		fmt.Println(refusal.Code, refusal.Remedy)
		return
	}
	_, _ = io.Copy(os.Stdout, resp.Body)
}

func ExampleError() {
	client := &localapi.Client{Socket: "nowhere/parley.sock", Wait: -1}
	_, err := client.Ping(context.Background(), "bob")
	if refusal, ok := errors.AsType[*localapi.Error](err); ok {
		fmt.Println(refusal.Code)
	}
	// Output: daemon_not_running
}

func ExampleResponseError() {
	resp := &http.Response{
		StatusCode: http.StatusUnauthorized,
		Header:     http.Header{"Parley-Error": {"peer_unknown"}},
		Body:       http.NoBody,
	}
	fmt.Println(localapi.ResponseError(resp).Code)
	// Output: peer_unknown
}
