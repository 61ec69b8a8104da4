package apiserver

import (
	"cmp"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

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
