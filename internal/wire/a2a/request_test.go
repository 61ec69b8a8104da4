package a2a

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

var jsonHeader = http.Header{"Content-Type": {"application/json"}}

func rpc(method, params string) string {
	return fmt.Sprintf(`POST / {"jsonrpc":"2.0","id":7,"method":%q,"params":%s}`, method, params)
}

// readLine reads "METHOD TARGET BODY".
func readLine(line string) (*Request, error) {
	method, rest, _ := strings.Cut(line, " ")
	target, body, _ := strings.Cut(rest, " ")
	return Read(method, target, jsonHeader, []byte(body))
}

func mustRead(t *testing.T, line string) *Request {
	t.Helper()
	r, err := readLine(line)
	require.NoError(t, err, line)
	return r
}

// naming has each way to name the task T.
var naming = map[Operation][]string{
	Send: {
		rpc("SendMessage", `{"message":{"taskId":"T"}}`),
		rpc("SendStreamingMessage", `{"message":{"task_id":"T"}}`),
		rpc("message/send", `{"message":{"referenceTaskIds":["T"]}}`),
		rpc("message/stream", `{"message":{"parts":[{"data":{"taskId":"prose"}}],"TASKID":"\u0054"}}`),
		rpc("SendMessage", `{"message":{"metadata":{"taskId":{"a":1}}},"configuration":{"taskPushNotificationConfig":{"taskId":"T"}}}`),
		`POST /message:send {"message":{"reference_task_ids":["T"]}}`,
		`POST /v1/Message%3Astream/ {"request":{"tas\u212aId":"T"}}`,
		`POST /acme/message:send?taskId[0]=T {}`,
	},
	GetTask:    {rpc("GetTask", `{"id":"T"}`), rpc("tasks/get", `{"id":"T"}`), "GET /tasks/T?historyLength=1", "GET /v1/TASKS/%54/"},
	CancelTask: {rpc("CancelTask", `{"id":"T"}`), rpc("tasks/cancel", `{"id":"T"}`), "POST /acme/tasks/T:cancel"},
	Subscribe:  {rpc("SubscribeToTask", `{"id":"T"}`), rpc("tasks/resubscribe", `{"id":"T"}`), "GET /tasks/T:subscribe", "POST /v1/tasks/T:subscribe"},
	PushConfig: {
		rpc("CreateTaskPushNotificationConfig", `{"taskId":"T","id":"config"}`),
		rpc("GetTaskPushNotificationConfig", `{"taskId":"T","id":"config"}`),
		rpc("ListTaskPushNotificationConfigs", `{"parent":"tasks/T"}`),
		rpc("DeleteTaskPushNotificationConfig", `{"name":"tasks/T/pushNotificationConfigs/config"}`),
		rpc("tasks/pushNotificationConfig/set", `{"taskId":"T","pushNotificationConfig":{"id":"config"}}`),
		rpc("tasks/pushNotificationConfig/get", `{"id":"T"}`),
		rpc("tasks/pushNotificationConfig/list", `{"id":"T"}`),
		rpc("tasks/pushNotificationConfig/delete", `{"id":"T"}`),
		"DELETE /tasks/T/pushNotificationConfigs/config",
	},
}

func TestReadFindsTheTask(t *testing.T) {
	for operation, lines := range naming {
		for _, line := range lines {
			r := mustRead(t, line)
			assert.Equal(t, operation, r.Operation, line)
			assert.Equal(t, []string{"T"}, r.Tasks, line)
		}
	}
}

// JS 0.3 takes a push configuration's task from the body, whatever the path says.
func TestPathAndBodyBothCount(t *testing.T) {
	for _, line := range []string{
		`POST /v1/tasks/A/pushNotificationConfigs {"parent":"tasks/B"}`,
		`POST /v1/tasks/A/pushNotificationConfigs {"config":{"name":"tasks/B/pushNotificationConfigs/c"}}`,
		`POST /tasks/A:cancel {"id":"B"}`,
		"GET /tasks/A?id=B",
	} {
		assert.Equal(t, []string{"A", "B"}, mustRead(t, line).Tasks, line)
	}
}

func TestReadFindsEveryToken(t *testing.T) {
	r := mustRead(t, `POST /message:send?aip_token=d {"metadata":{"aip_token":"a"},"message":{"contextId":"C",
		"metadata":{"aip_token":"a","deep":[{"aipToken":"b"}]},"parts":[{"data":{"AIP_TOKEN":"c"}},{"text":"aip_token"}]}}`)
	assert.Equal(t, "a", r.Token)
	assert.ElementsMatch(t, []string{"b", "c", "d"}, r.OtherTokens)
	assert.Equal(t, "C", r.Context)
}

var unreadableLines = []string{
	`POST / [{"jsonrpc":"2.0","id":1,"method":"SendMessage","params":{}}]`,
	`POST / {"method":"SendMessage","Method":"GetTask"}`,
	`POST / {"method":"SendMessage","method":"GetTask"}`,
	`POST / {"method":"SendMessage","message":{}}`,
	`POST / {"method":"SendMessage"} {}`,
	`POST /message:send {"method":"GetTask","params":{"id":"T"}}`,
	"POST /", "GET /", "GET /tasks/a%2Fb", "GET /tasks/a%252Fb", "GET /tasks/a;b", "GET /tasks?a=%zz",
	"GET /tasks/tasks/T", "GET /tasks/T/history", "POST /message:other {}",
	"GET /tasks?" + strings.Repeat("taskId=T&", maxNamed+1),
	rpc("sendmessage", `{}`), rpc("tasks/send", `{}`), rpc("GetTask", `["T"]`), rpc("GetTask", `{}`),
	rpc("GetTask", `{"id":"A","ID":"B"}`), rpc("GetTask", `{"id":7}`),
	rpc("SendMessage", `{"metadata":{},"Metadata":{}}`),
	rpc("SendMessage", `{"metadata":{"aipToken":"a"}}`),
	rpc("SendMessage", `{"metadata":"{}"}`),
	rpc("SendMessage", `{"message":{"metadata":{"aip_token":{"value":"a"}}}}`),
	rpc("SendMessage", `{"message":{"taskId":"A","taskId":"B"}}`),
	rpc("SendMessage", `{"message":{"contextId":"A","context_id":"B"}}`),
	rpc("SendMessage", `{"message":{"contextId":7.0}}`),
	rpc("SendMessage", `{"message":{"contextId":["a","b"]}}`),
	rpc("SendMessage", `{"message":{"contextId":{}}}`),
	rpc("SendMessage", `{"message":{"referenceTaskIds":"12"}}`),
	rpc("SendMessage", `{"message":{"referenceTaskIds":[["T"]]}}`),
	rpc("SendMessage", `{"message":{"referenceTaskIds":[`+strings.Repeat(`"T",`, maxNamed)+`"T"]}}`),
	rpc("SendMessage", `{"a":`+strings.Repeat("[", 2000)+strings.Repeat("]", 2000)+`}`),
}

func TestReadRefuses(t *testing.T) {
	for _, line := range unreadableLines {
		_, err := readLine(line)
		assert.ErrorIs(t, err, fault.MessageUnreadable, "%.200s", line)
	}
}

func TestReadChecksTheHeader(t *testing.T) {
	for field, readable := range map[string]bool{
		"Content-Type: Application/JSON; charset=UTF-8":  true,
		"Content-Type: application/a2a+json":             true,
		"Content-Type: application/json; charset=utf-16": false,
		"Content-Type: application/grpc+json":            false,
		"Content-Type: text/plain":                       false,
		"Content-Encoding: gzip":                         false,
		"Upgrade: websocket":                             false,
	} {
		header := jsonHeader.Clone()
		name, value, _ := strings.Cut(field, ": ")
		header.Set(name, value)
		_, err := Read(http.MethodPost, "/message:send", header, []byte("{}"))
		assert.Equal(t, readable, err == nil, field)
	}
}

// A stranger's body is read for its token, so a long name must not be read again for each element.
func TestWorkDoesNotGrowWithAnArraysName(t *testing.T) {
	line := `POST /message:send {"` + strings.Repeat("N", 1000) + `":[` + strings.Repeat("0,", 10000) + `0]}`
	assert.Less(t, testing.AllocsPerRun(1, func() { mustRead(t, line) }), 1000.0)
}

func TestWithToken(t *testing.T) {
	for line, want := range map[string]string{
		rpc("SendMessage", `{"n":12345678901234567890}`):                                                       `{"jsonrpc":"2.0","id":7,"method":"SendMessage","params":{"n":12345678901234567890,"metadata":{"aip_token":"new"}}}`,
		`POST /message:send {"metadata":null}`:                                                                 `{"metadata":{"aip_token":"new"}}`,
		`POST /message:send {"metadata":{"aip_token":"old","a":1},"message":{"metadata":{"aip_token":"old"}}}`: `{"metadata":{"aip_token":"new","a":1},"message":{"metadata":{"aip_token":"new"}}}`,
	} {
		assert.Equal(t, want, string(mustRead(t, line).WithToken("new", "old")))
	}
}

// FuzzRead holds Read against a server that decodes with encoding/json, which ignores case.
func FuzzRead(f *testing.F) {
	for _, lines := range naming {
		for _, line := range lines {
			f.Add(line)
		}
	}
	for _, line := range unreadableLines {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		r, err := readLine(line)
		if err != nil {
			require.ErrorIs(t, err, fault.MessageUnreadable)
			return
		}
		type metadata struct {
			Token string `json:"aip_token"`
		}
		var seen struct {
			Message struct {
				TaskID, ContextID string
				ReferenceTaskIDs  []string
				Metadata          metadata
			}
			Metadata metadata
		}
		_ = json.Unmarshal(r.params.Raw(), &seen)
		require.Equal(t, r.Token, seen.Metadata.Token)
		require.Contains(t, append(r.OtherTokens, r.Token, ""), seen.Message.Metadata.Token)
		require.Contains(t, []string{r.Context, ""}, seen.Message.ContextID)
		require.Subset(t, append(r.Tasks, ""), append(seen.Message.ReferenceTaskIDs, seen.Message.TaskID))

		parts := strings.SplitN(line, " ", 3)
		again := mustRead(t, parts[0]+" "+parts[1]+" "+string(r.WithToken("new", "")))
		require.Equal(t, "new", again.Token)
		require.ElementsMatch(t, r.Tasks, again.Tasks)
	})
}
