// Package publish serves the paths that belong to the daemon itself and not to the agent:
// our documents and A2A cards, the handshake, and the other exchanges with peers.
//
// Start with [Documents] and [Handshakes], whose Serve methods report whether the path was theirs.
package publish

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/manifest"
)

// Documents serves what anyone may fetch. It needs all of its fields.
type Documents struct {
	Keys        *keystore.Current
	Trust       *trust.Current
	Manifests   *tct.Manifests
	TCTs        *tct.Records
	AIP         *aip.Identity
	References  *aip.References
	Revocations *revocation.List
	ServiceKeys *servicekey.Set
	Cards       *Cards
}

// A document returns a body. It may change the reply's header, which starts out as that of uncached JSON.
type document func(r *http.Request, reply http.Header) ([]byte, error)

// Serve answers a request for one of our documents.
func (d *Documents) Serve(w http.ResponseWriter, r *http.Request, path string) bool {
	get := d.find(path)
	if get == nil {
		return false
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		problem.Public(fault.RouteUnknown.Errorf("a document is fetched with GET")).Write(w)
		return true
	}
	setJSON(w.Header())
	if body, err := get(r, w.Header()); err != nil {
		problem.Public(err).Write(w)
	} else {
		_, _ = w.Write(body) //nolint:gosec // we made the body ourselves
	}
	return true
}

// find returns what we publish at path, or nil if that is the agent's.
func (d *Documents) find(path string) document {
	if card := d.Cards.find(path); card != nil || !strings.HasPrefix(path, "/.well-known/") {
		return card
	}
	switch path {
	case manifest.WellKnownPath:
		return d.manifest
	case handshake.RevocationListPath:
		return func(r *http.Request, _ http.Header) ([]byte, error) {
			return d.TCTs.RevocationList(r.Context(), d.Keys.Load(), tct.VersionAsked(r.URL.RawQuery))
		}
	case d.AIP.DocumentPath():
		return func(*http.Request, http.Header) ([]byte, error) { return d.AIP.Document() }
	case revocation.Path:
		return func(r *http.Request, _ http.Header) ([]byte, error) {
			after, _ := strconv.ParseInt(r.URL.Query().Get("after"), 10, 64) // without one, from the start
			return d.Revocations.Page(after)
		}
	}
	if strings.HasPrefix(path, aip.ReferencePath) {
		return d.token
	}
	return d.serviceKeys(path)
}

func (d *Documents) manifest(r *http.Request, _ http.Header) ([]byte, error) {
	d.Manifests.ListInterfaces(d.Cards.interfaces(r.Context()))
	m, err := d.Manifests.Published(r.Context(), d.Keys.Load(), tct.VersionAsked(r.URL.RawQuery))
	if err != nil {
		return nil, err
	}
	return m.Document(), nil
}

func (d *Documents) token(r *http.Request, reply http.Header) ([]byte, error) {
	token, ok := d.References.Published(strings.TrimPrefix(r.URL.Path, aip.ReferencePath))
	if !ok {
		return nil, fault.NotFound.Errorf("no such token is published")
	}
	reply.Set("Content-Type", "text/plain")
	return []byte(token), nil
}

// serviceKeys returns the key set or metadata that outside services fetch at path, or nil.
func (d *Documents) serviceKeys(path string) document {
	cfg := d.Trust.Load().Config
	body := d.ServiceKeys.Document(cfg, path)
	if body == nil {
		return nil
	}
	return func(_ *http.Request, reply http.Header) ([]byte, error) {
		reply.Set("Cache-Control", "max-age=300")
		if path == sigkey.DirectoryPath {
			return body, d.ServiceKeys.SignDirectory(cfg, reply, body)
		}
		return body, nil
	}
}

// An operation handles a request that is for the daemon itself, and fills in its entry
// for the log. It returns what to send as JSON, or nil for a reply without content.
type operation func(*prove.Request, *audit.Entry) (any, error)

// Answer runs an operation, logs the outcome, and replies.
func Answer(w http.ResponseWriter, r *http.Request, log audit.Recorder, run operation) {
	answer(w, r, log, run, func(req *prove.Request, refusal error, details problem.Details) {
		prove.Advise(w.Header(), req, refusal)
		prove.WriteProblem(w, details)
	})
}

// answerAITP is [Answer] with refusals in the shape that AITP's clients read.
func answerAITP(w http.ResponseWriter, r *http.Request, log audit.Recorder, run operation) {
	answer(w, r, log, run, func(_ *prove.Request, refusal error, details problem.Details) {
		prove.AddChallenge(w.Header(), refusal)
		details.WriteAs(w, "application/json", json.RawMessage(aitpError(details)))
	})
}

func answer(w http.ResponseWriter, r *http.Request, log audit.Recorder, run operation, refuse func(*prove.Request, error, problem.Details)) {
	req, entry := prove.Arrived(w, r)
	result, err := run(req, &entry)
	switch {
	case err != nil:
		refuse(req, err, prove.RecordRefusal(log, req, entry, err))
	case result == nil:
		entry.Status = http.StatusNoContent
		log.Record(entry, nil)
		w.WriteHeader(entry.Status)
	default:
		entry.Status = http.StatusOK
		log.Record(entry, nil)
		setJSON(w.Header())
		_ = json.NewEncoder(w).Encode(result) // the caller may have gone
	}
}

func aitpError(d problem.Details) []byte {
	return handshake.ErrorBody(d.Code, cmp.Or(d.Detail, d.Remedy))
}

func setJSON(reply http.Header) {
	reply.Set("Content-Type", "application/json")
	reply.Set("Cache-Control", "no-store")
}
