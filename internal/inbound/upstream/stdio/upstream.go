package stdio

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// An upstream is the Streamable HTTP server that one caller sees.
type upstream struct {
	pool   *Pool
	route  *config.Route
	caller Caller
	limit  int
}

func (u *upstream) RoundTrip(req *http.Request) (*http.Response, error) {
	m, err := readRequest(req)
	t := processSpec{u.route, u.caller, identityEnv(req.Header), req.Header.Get("Parley-Client")}
	session := req.Header.Get(mcp.SessionField)
	switch {
	case err != nil:
		return refuse(nil, fault.MessageUnreadable.Errorf("%w", err)), nil
	case req.Header["Origin"] != nil:
		// A web page could reach an open route by DNS rebinding.
		return refuse(m["id"], fault.Forbidden.Errorf("the request has an Origin").WithRemedy("Call from a program that is not a web page.")), nil
	case req.Method == http.MethodPost && session == "":
		return u.begin(req, t, m)
	case session == "" || req.Method != http.MethodPost && req.Method != http.MethodGet && req.Method != http.MethodDelete:
		resp := emptyResponse(http.StatusMethodNotAllowed)
		resp.Header.Set("Allow", http.MethodPost)
		return resp, nil
	case req.Method == http.MethodDelete:
		ended := u.pool.endAll(errFinished, func(s *server) bool { return s.session == session && s.caller.ID == u.caller.ID })
		if ended != nil {
			return emptyResponse(http.StatusOK), nil
		}
	default:
		if s := u.pool.resume(t, session); s != nil {
			return s.serve(req, m)
		}
	}
	return refuse(m["id"], fault.SessionUnknown.Errorf("the session has ended")), nil
}

// notDelivered marks a failure that came before the process was given the message.
func notDelivered(err error) error { return fault.Unreachable.Errorf("%w", err) }

// readRequest returns a POST's message. Its size was bounded when it arrived.
func readRequest(req *http.Request) (mcp.Object, error) {
	if req.Body != nil {
		defer req.Body.Close()
	}
	if req.Method != http.MethodPost {
		return nil, nil
	}
	body, err := io.ReadAll(req.Body)
	if err != nil {
		return nil, err
	}
	return mcp.ParseObject(body)
}

// begin serves a message that names no session.
func (u *upstream) begin(req *http.Request, t processSpec, m mcp.Object) (*http.Response, error) {
	opens := m.IsRequest() && m.Method() == mcp.MethodInitialize
	if !m.IsRequest() && req.Header["Mcp-Method"] != nil {
		return emptyResponse(http.StatusAccepted), nil // without a session, there is nothing that it could be about
	} else if !opens && (!m.IsRequest() || m.Version() == "") {
		return refuse(m["id"], fault.RequestInvalid.Errorf("the message has neither a session nor a protocol version in _meta")), nil
	}
	s, err := u.acquire(req.Context(), t, opens)
	if errors.Is(err, fault.RateLimited) {
		return refuse(m["id"], err), nil
	} else if err != nil {
		return nil, notDelivered(err)
	}
	resp, err := s.serve(req, m)
	if opens && err != nil {
		s.stop(errFinished)
	} else if opens && s.ctx.Err() == nil {
		resp.Header.Set(mcp.SessionField, s.session)
	}
	return resp, err
}

// serve answers a POST or GET, and releases s when the answer is over.
func (s *server) serve(req *http.Request, m mcp.Object) (*http.Response, error) {
	if req.Method == http.MethodPost && !m.IsRequest() {
		defer s.release()
		if err := s.notify(req.Context(), m); err != nil {
			return nil, notDelivered(err)
		}
		return emptyResponse(http.StatusAccepted), nil
	}
	st := s.newStream(req.Context())
	if req.Method == http.MethodGet {
		s.listen(st)
		return st.response(), nil
	}
	if err := s.request(st, m); err != nil {
		st.Close()
		if errors.Is(err, fault.RateLimited) {
			return refuse(st.id, err), nil
		}
		return nil, notDelivered(err)
	}
	if len(st.ready) > 0 {
		return st.response(), nil
	}
	return s.answer(st)
}

// answer waits for a request's first message, to choose between JSON and events.
func (s *server) answer(st *stream) (*http.Response, error) {
	m, err := st.next()
	switch {
	case errors.Is(err, io.EOF):
		return st.response(), nil
	case err != nil:
		st.Close()
		return nil, err
	case !m.IsResponse():
		st.ready = event(m)
		return st.response(), nil
	}
	defer st.Close()
	if st.method == mcp.MethodInitialize && m["result"] == nil {
		s.stop(errFinished)
	}
	status := http.StatusOK
	if s.session == "" {
		status = sessionlessStatus(m.ErrorCode())
	}
	return jsonResponse(status, m), nil
}

// sessionlessStatus is the status that the transport prescribes for an error code.
func sessionlessStatus(code int) int {
	switch code {
	case jsonbody.MethodNotFound:
		return http.StatusNotFound
	case mcp.CodeHeaderMismatch, mcp.CodeMissingCapability, mcp.CodeUnsupportedVersion:
		return http.StatusBadRequest
	}
	return http.StatusOK
}

func emptyResponse(status int) *http.Response {
	return &http.Response{StatusCode: status, Header: http.Header{}, Body: http.NoBody}
}

func jsonResponse(status int, m mcp.Object) *http.Response {
	body := m.Line()
	return &http.Response{
		StatusCode: status, ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
		Header: http.Header{"Content-Type": {"application/json"}, "Content-Length": {strconv.Itoa(len(body))}},
	}
}

func refuse(id json.RawMessage, err error) *http.Response {
	return jsonResponse(problem.Local(err).Status, mcp.Failure(id, err))
}
