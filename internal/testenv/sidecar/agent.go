package sidecar

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
)

// An Agent is a plain HTTP server that answers each request with an [Echo] of it.
type Agent struct {
	URL string
	// Calls counts the requests that reached it.
	Calls atomic.Int64
}

// An Echo is what an Agent received.
type Echo struct {
	Method, Target, Host, Body string
	Header                     http.Header
}

// NewAgent starts an Agent.
func NewAgent(t testing.TB) *Agent {
	a := &Agent{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a.Calls.Add(1)
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(Echo{r.Method, r.RequestURI, r.Host, string(body), r.Header})
	}))
	t.Cleanup(server.Close)
	a.URL = server.URL
	return a
}

// Echo runs `parley call` towards an Agent, and returns what that received.
func (s *Sidecar) Echo(args ...string) (echo Echo) {
	s.t.Helper()
	s.JSON(&echo, append([]string{"call"}, args...)...)
	return echo
}
