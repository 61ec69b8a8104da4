package mcpconnect

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const (
	patience        = 20 * time.Second
	sessionlessMeta = `"_meta":{"` + mcp.MetaVersion + `":"2026-07-28"}`
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A stdioClient is a stdio client, connected to a handler.
type stdioClient struct {
	t     *testing.T
	in    io.WriteCloser
	out   *bufio.Reader
	ended chan error
}

func newStdioClient(t *testing.T, handle func(w http.ResponseWriter, r *http.Request, m mcp.Object)) *stdioClient {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		m, _ := mcp.ParseObject(body)
		handle(w, r, m)
	}))
	t.Cleanup(server.Close)
	in, inEnd := io.Pipe()
	out, outEnd := io.Pipe()
	stuck := time.AfterFunc(patience, func() { out.Close() })
	t.Cleanup(func() { stuck.Stop(); in.Close(); out.Close() })
	d := &stdioClient{t, inEnd, bufio.NewReader(out), make(chan error, 1)}
	remote := Remote{&url.URL{Scheme: "http", Host: server.Listener.Addr().String()}, server.Client().Transport, func(error) {}}
	go func() { d.ended <- Connect(t.Context(), remote, in, outEnd) }()
	return d
}

func (d *stdioClient) say(members string) { fmt.Fprintf(d.in, `{"jsonrpc":"2.0",%s}`+"\n", members) }

func (d *stdioClient) hear() mcp.Object {
	d.t.Helper()
	line, err := d.out.ReadBytes('\n')
	require.NoError(d.t, err)
	m, err := mcp.ParseObject(line)
	require.NoError(d.t, err)
	return m
}

func (d *stdioClient) open() {
	d.say(`"id":0,"method":"initialize"`)
	d.say(`"method":"notifications/initialized"`)
	require.NotNil(d.t, d.hear()["result"])
}

func reply(w http.ResponseWriter, m mcp.Object, result string) {
	fmt.Fprintf(w, "{\n\"jsonrpc\": \"2.0\", \"id\": %s,\n\"result\": %s}", m["id"], result)
}

func emit(w http.ResponseWriter, events string) {
	w.Header().Set("Content-Type", "text/event-stream")
	fmt.Fprint(w, events)
	w.(http.Flusher).Flush()
}

func TestEveryFailureAnswersTheRequest(t *testing.T) {
	for want, handle := range map[string]func(http.ResponseWriter){
		"^no_such_peer: no bob": func(w http.ResponseWriter) { problem.Local(fault.NoSuchPeer.Errorf("no bob")).Write(w) },
		"^status_not_ok: .*502": func(w http.ResponseWriter) { http.Error(w, "<html>\n", http.StatusBadGateway) },
		"^reply_unreadable: th": func(w http.ResponseWriter) { fmt.Fprint(w, "<html>") },
		"^reply_unreadable: an": func(w http.ResponseWriter) { emit(w, "data: <html>\n\n") },
		"^reply_unreadable":     func(w http.ResponseWriter) { w.WriteHeader(http.StatusAccepted) },
		"^connection_lost: the": func(w http.ResponseWriter) { emit(w, ": hello\n\n") },
		"^connection_lost":      func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
		"^its own$": func(w http.ResponseWriter) {
			http.Error(w, `{"jsonrpc":"2.0","id":null,"error":{"code":-1,"message":"its own"}}`, http.StatusForbidden)
		},
	} {
		d := newStdioClient(t, func(w http.ResponseWriter, _ *http.Request, _ mcp.Object) { handle(w) })
		d.say(`"id":12345678901234567890,"method":"ping"`)
		m := d.hear()
		assert.Equal(t, "12345678901234567890", string(m["id"]))
		assert.Regexp(t, want, m.Text("error", "message"))
		assert.NotZero(t, m.ErrorCode())
	}
}

func TestBadLinesAreAnswered(t *testing.T) {
	d := newStdioClient(t, func(w http.ResponseWriter, _ *http.Request, m mcp.Object) { reply(w, m, "{}") })
	for line, want := range map[string]string{
		"\r\n[]":     "null -32600",
		`{"id":4,"x`: "4 -32700",
		`{"id":5,"x":"` + strings.Repeat("x", maxMessage): "5 -31413",
		`{"jsonrpc":"2.0","id":6,"method":"ping"}` + "\r": "6 0",
	} {
		fmt.Fprintln(d.in, line)
		m := d.hear()
		assert.Equal(t, want, fmt.Sprintf("%s %d", m["id"], m.ErrorCode()))
	}
}

func TestASessionIsRenewedOnceAndEnded(t *testing.T) {
	var opened, valid atomic.Int32
	deleted := make(chan string, 1)
	d := newStdioClient(t, func(w http.ResponseWriter, r *http.Request, m mcp.Object) {
		switch session := r.Header.Get(mcp.SessionField); {
		case m.Method() == mcp.MethodInitialize:
			assert.Empty(t, session)
			w.Header().Set(mcp.SessionField, fmt.Sprint(opened.Add(1)))
			reply(w, m, `{"protocolVersion":"2025-06-18"}`)
		case m.Method() == mcp.MethodInitialized:
			valid.Store(opened.Load())
		case r.Method == http.MethodDelete:
			deleted <- session
		case r.Method == http.MethodGet:
			w.WriteHeader(http.StatusMethodNotAllowed)
		case session != fmt.Sprint(valid.Load()):
			w.WriteHeader(http.StatusNotFound)
		default:
			reply(w, m, fmt.Sprintf("%q", session+" "+r.Header.Get(mcp.VersionField)))
		}
	})
	d.open()
	d.say(`"id":1,"method":"ping"`)
	assert.Equal(t, "1 2025-06-18", d.hear().Text("result"))
	valid.Store(0)
	for id := range 10 {
		d.say(fmt.Sprintf(`"id":%d,"method":"ping"`, id))
	}
	d.in.Close()
	for range 10 {
		assert.Equal(t, "2 2025-06-18", d.hear().Text("result"))
	}
	require.NoError(t, <-d.ended)
	assert.Equal(t, "2", <-deleted)
}

func TestStreamsResume(t *testing.T) {
	d := newStdioClient(t, func(w http.ResponseWriter, r *http.Request, m mcp.Object) {
		switch r.Method + " " + m.Method() + r.Header.Get("Last-Event-ID") {
		case "POST initialize":
			reply(w, m, "{}")
		case "GET ":
			emit(w, "id: news\nretry: 1\ndata:\n\n")
		case "GET news":
			emit(w, "id: more\ndata: {\"jsonrpc\":\"2.0\",\ndata: \"method\":\"news\"}\n\n")
		case "GET more":
			<-r.Context().Done()
		case "POST slow":
			emit(w, "id: slow\nretry: 1\ndata:\n\n")
		case "GET slow":
			emit(w, `data: {"jsonrpc":"2.0","id":1,"result":"late"}`+"\n\n")
		}
	})
	d.open()
	assert.Equal(t, "news", d.hear().Method())
	d.say(`"id":1,"method":"slow"`)
	assert.Equal(t, "late", d.hear().Text("result"))
}

func TestSessionlessCancellationClosesTheStream(t *testing.T) {
	closed := make(chan struct{})
	d := newStdioClient(t, func(w http.ResponseWriter, r *http.Request, m mcp.Object) {
		if assert.True(t, m.IsRequest()); m.Method() == "hold" {
			emit(w, `data: {"jsonrpc":"2.0","method":"begun"}`+"\n\n")
			<-r.Context().Done()
			close(closed)
			return
		}
		<-closed
		reply(w, m, "{}")
	})
	d.say(`"id":1,"method":"hold","params":{` + sessionlessMeta + `}`)
	d.hear()
	d.say(`"id":2,"method":"ping","params":{` + sessionlessMeta + `}`)
	d.say(`"method":"notifications/cancelled","params":{"requestId":1}`)
	assert.Equal(t, "2", string(d.hear()["id"]))
}

func TestArgumentsAreMirrored(t *testing.T) {
	d := newStdioClient(t, func(w http.ResponseWriter, r *http.Request, m mcp.Object) {
		switch {
		case m.Method() == "tools/list" && m.At("params", "cursor") == nil:
			reply(w, m, `{"tools":[],"nextCursor":"2"}`)
		case m.Method() == "tools/list":
			reply(w, m, `{"tools":[{"name":"é","inputSchema":{"properties":{"n":{"x-mcp-header":"N"},"gone":{"x-mcp-header":"Gone"},
				"bad":{"x-mcp-header":"a\r\nb"},"in":{"properties":{"s":{"x-mcp-header":"S"},"b":{"x-mcp-header":"B"}}}}}}]}`)
		case r.Header["Mcp-Param-N"] == nil:
			http.Error(w, `{"jsonrpc":"2.0","error":{"code":-32020}}`, http.StatusBadRequest)
		default:
			var lines []string
			for name := range r.Header {
				if rest, ok := strings.CutPrefix(name, "Mcp-"); ok {
					lines = append(lines, rest+" "+r.Header.Get(name))
				}
			}
			reply(w, m, string(mcp.Encode(lines)))
		}
	})
	d.say(`"id":1,"method":"tools/call","params":{"name":"é","arguments":{"n":4.2e1,"gone":null,"bad":1,"in":{"s":" padded ","b":false}},` + sessionlessMeta + `}`)
	var lines []string
	require.NoError(t, json.Unmarshal(d.hear()["result"], &lines))
	assert.ElementsMatch(t, []string{
		"Protocol-Version 2026-07-28", "Method tools/call", "Name =?base64?w6k=?=", "Param-N 42", "Param-B false", "Param-S =?base64?IHBhZGRlZCA=?=",
	}, lines)
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte("{\"jsonrpc\":\"2.0\",\r\n\"id\":1,\"method\":\"tools/call\",\"params\":{\n" + sessionlessMeta + "}}"))
	f.Add([]byte(`{"jsonrpc":"2.0","id":"\ud800","result":{"tools":[{"inputSchema":{"properties":{"a":{"x-mcp-header":"A"}}}}]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		start, _ := mcp.ReadLine(bufio.NewReaderSize(bytes.NewReader(data), 16), 40)
		whole, _, _ := bytes.Cut(data, []byte("\n"))
		require.Equal(t, string(whole[:min(len(whole), 40)]), string(start))
		require.True(t, json.Valid(mcp.Failure(leadingID(data), io.EOF).Line()))
		m, err := mcp.ParseObject(data)
		if err != nil {
			return
		}
		var table headerParams
		table.learn(m)
		table.addTo(http.Header{}, m)
		line := m.With(mcp.Encode(7), "id").Line()
		require.Equal(t, len(line)-1, bytes.IndexAny(line, "\r\n"))
		again, err := mcp.ParseObject(line)
		require.NoError(t, err)
		require.Equal(t, m.IsRequest(), again.IsRequest())
	})
}
