package apiserver

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"strconv"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// Daemon serves the operations on the daemon itself.
type Daemon struct {
	Status  func() localapi.Status
	Ready   func(context.Context) error
	Doctor  func(context.Context) localapi.Diagnosis
	Metrics http.Handler
	LogFile string
	// Stopping ends the requests that would never end by themselves.
	Stopping context.Context
}

func (s *Daemon) status(http.ResponseWriter, *http.Request) (any, error) { return s.Status(), nil }

func (s *Daemon) ready(w http.ResponseWriter, r *http.Request) (any, error) {
	if err := s.Ready(r.Context()); err != nil {
		details := problem.Local(err)
		details.Status = http.StatusServiceUnavailable
		details.Write(w)
	} else {
		w.WriteHeader(http.StatusNoContent)
	}
	return nil, nil
}

func (s *Daemon) metrics(w http.ResponseWriter, r *http.Request) (any, error) {
	s.Metrics.ServeHTTP(w, r)
	return nil, nil
}

func (s *Daemon) doctor(_ http.ResponseWriter, r *http.Request) (any, error) {
	return s.Doctor(r.Context()), nil
}

func (s *Daemon) identity(http.ResponseWriter, *http.Request) (any, error) {
	return s.Status().Identity, nil
}

func (*Daemon) openAPI(w http.ResponseWriter, _ *http.Request) (any, error) {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = io.WriteString(w, localapi.OpenAPI)
	return nil, nil
}

func (s *Daemon) log(w http.ResponseWriter, r *http.Request) (any, error) {
	query := r.URL.Query()
	last, errLast := strconv.Atoi(cmp.Or(query.Get("last"), "0"))
	follow, errFollow := strconv.ParseBool(cmp.Or(query.Get("follow"), "false"))
	if errLast != nil || errFollow != nil || last < 0 || last > audit.MaxLast {
		return nil, fault.RequestInvalid.Errorf("last is 0 to %d, and follow is true or false", audit.MaxLast)
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.Stopping, cancel)()

	w.Header().Set("Content-Type", "application/jsonl")
	control := http.NewResponseController(w)
	_ = control.Flush()
	err := audit.Read(ctx, s.LogFile, last, follow, func(line []byte) error {
		if _, err := w.Write(line); err != nil || !follow {
			return err
		}
		return control.Flush()
	})
	if err != nil {
		panic(http.ErrAbortHandler) // so that a part of the log is not taken for all
	}
	return nil, nil
}
