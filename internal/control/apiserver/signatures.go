package apiserver

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"maps"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/outbound/service"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

// Signatures serves the operations for an agent that sends or receives a request by itself.
type Signatures struct {
	Trust    *trust.Current
	Services *service.Client
	Verify   func(context.Context, *prove.Request) (http.Header, error)
	Explain  func(*trust.Snapshot, *prove.Request, origin.Origin, time.Time) (*prove.Explanation, error)
}

func (s *Signatures) sign(r *http.Request, req localapi.Request) (any, error) {
	if err := checkRequest(&req); err != nil {
		return nil, err
	}
	added, err := s.Services.Sign(r.Context(), req.Method, req.URL, req.Headers, req.Body)
	return flatten(added), err
}

func (s *Signatures) verify(w http.ResponseWriter, r *http.Request) (any, error) {
	var described localapi.Request
	if err := decode(r, &described); err != nil {
		return nil, err
	}
	req, err := asArrived(&described)
	if err != nil {
		return nil, err
	}
	header, err := s.Verify(r.Context(), req)
	if err != nil {
		maps.Copy(w.Header(), header)
		return nil, err
	}
	return flatten(header), nil
}

// asArrived returns a described request as the listener would give it to the gate.
func asArrived(described *localapi.Request) (*prove.Request, error) {
	if err := checkRequest(described); err != nil {
		return nil, err
	}
	req := &prove.Request{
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

// checkRequest applies the checks that net/http makes to a request that was described in JSON.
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

func (s *Signatures) services(http.ResponseWriter, *http.Request) (any, error) {
	cfg, list := s.Trust.Load().Config, localapi.ServiceList{Services: []localapi.Service{}}
	for _, service := range cfg.Services {
		known := s.Services.KnownTo(cfg, &service)
		list.Services = append(list.Services, localapi.Service{
			URL: service.URL.String(), Sign: service.Profile(), JKT: known.Key.Thumbprint(),
			KnownAs: known.As, Subject: known.Subject, PublicKeyBase64: base64.StdEncoding.EncodeToString(known.Raw),
		})
	}
	return list, nil
}

func (s *Signatures) explain(_ *http.Request, saved localapi.SavedRequest) (any, error) {
	req, public, err := readSaved(saved)
	if err != nil {
		return nil, err
	}
	return describeExplanation(s.Explain(s.Trust.Load(), req, public, saved.At))
}

// ExplainOffline explains a request without a daemon. If no origin is stated or configured, it uses the request's own.
func ExplainOffline(saved localapi.SavedRequest, s *trust.Snapshot, now time.Time) (*localapi.Explanation, error) {
	req, public, err := readSaved(saved)
	if err != nil {
		return nil, err
	}
	if public = cmp.Or(public, s.Config.URL); public.IsZero() {
		if public, _, err = origin.Split(saved.Request.URL); err != nil {
			return nil, fault.RequestInvalid.Errorf("the request names no host").WithRemedy("State its origin with --origin.")
		}
	}
	return describeExplanation(prove.ExplainOffline(s, req, public, cmp.Or(saved.At, now)))
}

func readSaved(saved localapi.SavedRequest) (req *prove.Request, public origin.Origin, err error) {
	if saved.Origin != "" {
		if public, err = origin.Parse(saved.Origin); err != nil {
			return nil, public, fault.RequestInvalid.Errorf("origin: %w", err)
		}
	}
	req, err = asArrived(&saved.Request)
	return req, public, err
}

func describeExplanation(e *prove.Explanation, err error) (*localapi.Explanation, error) {
	if err != nil {
		return nil, err
	}
	out := &localapi.Explanation{Valid: true, Origin: e.Origin.String(), At: e.At.UTC().Truncate(time.Second), Scheme: e.Scheme, Base: e.Base}
	if e.Signer != nil {
		out.Signer, out.Issuer, out.Subject = e.Signer.ID, e.Signer.Issuer, e.Signer.Subject
	}
	for _, step := range e.Steps {
		described := localapi.Step{Name: step.Name, Outcome: "passed"}
		if step.Err != nil {
			failure := fault.From(step.Err)
			out.Valid, described.Outcome, described.Code, described.Detail = false, "failed", string(failure.Code), failure.Reason()
		} else if step.Skipped != "" {
			described.Outcome, described.Detail = "skipped", step.Skipped
		}
		out.Steps = append(out.Steps, described)
	}
	return out, nil
}
