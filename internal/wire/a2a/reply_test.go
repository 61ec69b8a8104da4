package a2a

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/problem"
)

func TestNamed(t *testing.T) {
	for _, result := range []string{
		`{"kind":"task","id":"T","contextId":"C"}`,
		`{"kind":"status-update","taskId":"T","contextId":"C","status":{"message":{"taskId":"other"}}}`,
		`{"task":{"id":"T","contextId":"C"}}`,
		`{"message":{"messageId":"M","taskId":"T","contextId":"C"}}`,
		`{"status_update":{"task_id":"T","context_id":"C"}}`,
		`{"artifactUpdate":{"taskId":"T","contextId":"C"}}`,
	} {
		for reply, r := range map[string]*Request{result: {REST: true}, `{"id":"rpc","result":` + result + `}`: {}} {
			task, context := r.Named([]byte(reply))
			assert.Equal(t, "T C", task+" "+context, reply)
		}
	}
	// The caller chooses a JSON-RPC id, so that must never become its task.
	task, _ := new(Request).Named([]byte(`{"id":"T","error":{"code":-32602}}`))
	assert.Empty(t, task)
}

func onlyMine(list jsonbody.Raw) (jsonbody.Raw, error) {
	return FilterTasks(list, func(id string) bool { return id == "mine" })
}

func TestFilterTasks(t *testing.T) {
	for reply, want := range map[string]string{
		`{"id":1,"result":{"tasks":[{"id":"a"},{"id":"mine","new":1},7],"totalSize":9,"nextPageToken":"n"}}`: `{"id":1,"result":{"tasks":[{"id":"mine","new":1}],"totalSize":1,"nextPageToken":"n"}}`,
		`{"result":[{"id":"mine","ID":"a"}]}`: `{"result":[]}`,
		`{"result":{"total_size":9}}`:         `{"result":{"total_size":0}}`,
		`{"error":{"code":-32601}}`:           `{"error":{"code":-32601}}`,
	} {
		got, err := new(Request).EditResult([]byte(reply), onlyMine)
		require.NoError(t, err)
		assert.JSONEq(t, want, string(got))
	}
	for _, reply := range []string{`<html>`, `{"Result":{}}`, `{"result":{"Tasks":[]}}`, `{"result":{"tasks":{}}}`} {
		_, err := new(Request).EditResult([]byte(reply), onlyMine)
		assert.ErrorIs(t, err, fault.ReplyUnreadable, reply)
	}
}

func FuzzReply(f *testing.F) {
	f.Add([]byte(`{"result":{"tasks":[{"id":"a"},{"id":"mine"}],"task":{"id":"T"}}}`))
	f.Fuzz(func(t *testing.T, reply []byte) {
		new(Request).Named(reply)
		filtered, err := new(Request).EditResult(reply, onlyMine)
		if err != nil {
			return
		}
		var seen struct {
			Result struct{ Tasks []struct{ ID string } }
		}
		_ = json.Unmarshal(filtered, &seen)
		for _, task := range seen.Result.Tasks {
			require.Equal(t, "mine", task.ID)
		}
	})
}

func TestRefusal(t *testing.T) {
	for _, c := range []struct {
		target string
		code   fault.Code
		status int
		want   string
	}{
		{"/", fault.AIPScopeInsufficient, 403, `"id":"r1","error":{"code":-31403,"message":"aip_scope_insufficient: `},
		{"/", fault.MessageUnreadable, 400, `"code":-32600`},
		{"/", fault.TaskUnknown, 200, `"code":-32001`},
		{"/tasks/T", fault.TaskUnknown, 404, `"reason":"TASK_NOT_FOUND"`},
		{"/message:send", fault.AIPTokenExpired, 401, `"metadata":{"code":"aip_token_expired"}`},
	} {
		status, body := Refusal(c.target, []byte(`{"id":"r1"}`), problem.Public(c.code.Errorf("why")))
		text, err := json.Marshal(body)
		require.NoError(t, err)
		assert.Equal(t, c.status, status)
		assert.Contains(t, string(text), c.want)
	}
}
