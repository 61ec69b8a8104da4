package apiserver

import (
	"bytes"
	"maps"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/wire/origin"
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
	described, err := decodeRequest(r)
	if err != nil {
		return nil, err
	}
	req, err := asArrived(described)
	if err != nil {
		return nil, err
	}
	header, err := s.Gate.Verify(r.Context(), req)
	if err != nil {
		maps.Copy(w.Header(), header)
		return nil, err
	}
	return flatten(header), nil
}

// asArrived returns a described request as the listener would give it to the gate.
func asArrived(described *localapi.Request) (*inbound.Request, error) {
	req := &inbound.Request{
		Method: described.Method, Target: described.URL, Header: described.Headers, Host: described.Headers.Get("Host"), Source: "socket",
		Body: bytes.NewReader(described.Body), Length: int64(len(described.Body)),
	}
	if !strings.HasPrefix(described.URL, "/") {
		named, target, err := origin.Split(described.URL)
		if err != nil {
			return nil, fault.RequestInvalid.Errorf("url: %w", err)
		}
		req.Host, req.Target = named.Authority, target
	}
	return req, nil
}

func decodeRequest(r *http.Request) (*localapi.Request, error) {
	var req localapi.Request
	if err := decode(r, &req); err != nil {
		return nil, err
	}
	return &req, checkRequest(&req)
}

// checkRequest holds a described request to the rules of one that net/http read.
func checkRequest(req *localapi.Request) error {
	if !httpguts.ValidHeaderFieldName(req.Method) {
		return fault.RequestInvalid.Errorf("method %.32q is not an HTTP method", req.Method)
	}
	header := http.Header{}
	for name, values := range req.Headers {
		for _, value := range values {
			if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
				return fault.RequestInvalid.Errorf("the header %.64q has a character that HTTP forbids", name)
			}
			header.Add(name, value)
		}
	}
	req.Headers = header
	return nil
}

func flatten(h http.Header) localapi.Headers {
	flat := map[string]string{}
	for name, values := range h {
		flat[name] = strings.Join(values, ", ")
	}
	return localapi.Headers{Headers: flat}
}
