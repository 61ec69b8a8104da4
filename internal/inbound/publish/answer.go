package publish

import (
	"cmp"
	"encoding/json"
	"net/http"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/problem"
)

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
