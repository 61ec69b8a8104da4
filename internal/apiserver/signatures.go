package apiserver

import (
	"bytes"
	"errors"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/localapi"
)

func (s *Server) sign(_ http.ResponseWriter, r *http.Request) (any, error) {
	req, err := decodeRequest(r)
	if err != nil {
		return nil, err
	}
	added, err := s.Outbound.Sign(r.Context(), req.Method, req.URL, req.Headers, req.Body)
	return flatten(added), err
}

func (s *Server) verify(w http.ResponseWriter, r *http.Request) (any, error) {
	req, err := decodeRequest(r)
	if err != nil {
		return nil, err
	}
	target := req.URL
	if !strings.HasPrefix(target, "/") {
		if _, target, err = origin.Split(req.URL); err != nil {
			return nil, fault.RequestInvalid.Errorf("url: %w", err)
		}
	}
	call, err := s.Gate.Admit(r.Context(), s.Self.Trust.Load(), &inbound.Request{
		Method: req.Method, Target: target, Header: req.Headers, Source: "socket",
		Body: bytes.NewReader(req.Body), Length: int64(len(req.Body)),
	})
	entry := audit.Entry{Event: audit.EventCall, Direction: audit.In, Remote: "socket", Method: req.Method}
	entry.Path, _, _ = strings.Cut(target, "?")
	defer call.Close()
	call.Describe(&entry)
	s.Log.Record(entry, err)
	if challenge, ok := errors.AsType[*inbound.ChallengeError](err); ok {
		w.Header().Set(field.PoPChallenge, challenge.Header)
	}
	if err != nil {
		return nil, err
	}
	return flatten(call.Caller.Header()), nil
}

// decodeRequest holds a described request to the rules of one that net/http read.
func decodeRequest(r *http.Request) (*localapi.Request, error) {
	var req localapi.Request
	if err := decode(r, &req); err != nil {
		return nil, err
	}
	if !httpguts.ValidHeaderFieldName(req.Method) {
		return nil, fault.RequestInvalid.Errorf("method %.32q is not an HTTP method", req.Method)
	}
	header := http.Header{}
	for name, values := range req.Headers {
		for _, value := range values {
			if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
				return nil, fault.RequestInvalid.Errorf("the header %.64q has a character that HTTP forbids", name)
			}
			header.Add(name, value)
		}
	}
	req.Headers = header
	return &req, nil
}

func flatten(h http.Header) localapi.Headers {
	flat := map[string]string{}
	for name, values := range h {
		flat[name] = strings.Join(values, ", ")
	}
	return localapi.Headers{Headers: flat}
}
