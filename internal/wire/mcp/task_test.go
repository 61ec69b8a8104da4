package mcp

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheTasksThatAMessageNames(t *testing.T) {
	const related = `"_meta":{"io.modelcontextprotocol/related-task":{"taskId":"r"}}`
	for body, want := range map[string][]string{
		request("tasks/get", `{"taskId":"a"}`):                                       {"a"},
		request("tasks/result", `{"taskId":"a","task_id":"b"}`):                      {"a", "b"},
		request("tasks/pause", `{"taskId":"a"}`):                                     {"a"},
		request("tools/call", `{"name":"x","arguments":{"taskId":"a"},`+related+`}`): {"r"},
		request("subscriptions/listen", `{"notifications":{"taskIds":["a","b"]}}`):   {"a", "b"},
		request("tasks/list", `{}`):                                                  nil,
		request("notifications/tasks/status", `{"taskId":"a",`+related+`}`):          nil,
	} {
		m, err := Read([]byte(body))
		require.NoError(t, err, body)
		assert.Equal(t, want, m.Tasks, body)
	}
	for _, body := range []string{
		request("tasks/get", `{}`), request("tasks/cancel", `{"taskId":7}`), request("tasks/update", `{"taskId":["a"]}`),
		request("Tasks/Get", `{"taskId":"a"}`), request("tasks.list", `{}`), request("subscriptions/listen", `{"notifications":{"taskIds":"a"}}`),
		request("subscriptions/listen", `{"notifications":{"taskIds":[`+strings.Repeat(`"a",`, maxSubscriptions)+`"a"]}}`),
	} {
		_, err := Read([]byte(body))
		assert.Error(t, err, body)
	}
}

// ownTask owns the task "mine", and notes the new ones.
type ownTask struct{ created []string }

func (o *ownTask) Created(id string) error       { o.created = append(o.created, id); return nil }
func (*ownTask) Owns(id string) (bool, error)    { return id == "mine", nil }
func (*ownTask) SealCursor(cursor string) string { return "sealed " + cursor }

// taskResults gives each result as it is edited, and the task that it creates.
var taskResults = map[string][2]string{
	`{"task":{"taskId":"new"}}`:                         {"", "new"},
	`{"resultType":"task","task\u0049d":"new"}`:         {"", "new"},
	`{"resultType":"complete","taskId":"old"}`:          {},
	`{"structuredContent":{"task":{"taskId":"old"}}}`:   {},
	`{"tasks":[{"title":"buy milk"}],"nextCursor":"2"}`: {},

	`{"tasks":[{"taskId":"mine"},{"taskId":"theirs"},{},{"taskId":1}],"nextCursor":"theirs"}`: {`{"tasks":[{"taskId":"mine"}],"nextCursor":"sealed theirs"}`},
	`{"tasks":[{"task_id":"theirs"}],"nextCursor":null}`:                                      {`{"tasks":[],"nextCursor":null}`},
}

func TestEditTasks(t *testing.T) {
	for result, want := range taskResults {
		var tasks ownTask
		got, err := EditTasks([]byte(`{"id":1,"result":`+result+`}`), &tasks)
		require.NoError(t, err, result)
		if want[0] == "" {
			want[0] = result
		}
		assert.Equal(t, `{"id":1,"result":`+want[0]+`}`, string(got))
		assert.Equal(t, want[1], strings.Join(tasks.created, " "), result)
	}
}

func FuzzEditTasks(f *testing.F) {
	for result := range taskResults {
		f.Add(`{"id":1,"result":` + result + `}`)
	}
	f.Fuzz(func(t *testing.T, message string) {
		var tasks ownTask
		edited, err := EditTasks([]byte(message), &tasks)
		var seen map[string]map[string][]map[string]any
		if err != nil || tasks.created != nil || json.Unmarshal(edited, &seen) != nil {
			return
		}
		for _, task := range seen["result"]["tasks"] {
			require.Contains(t, []any{nil, "mine"}, task["taskId"])
		}
	})
}

var scopes = map[string]string{
	`{"result":{"contents":[{"cacheScope":"public"}], "cacheScope" : "public" ,"ttlMs":5},"id":1}`: `{"result":{"contents":[{"cacheScope":"public"}], "cacheScope" : "private" ,"ttlMs":5},"id":1}`,
	`{"result":{"text":"\ud800","cache\u0053cope":"public","cacheScope":null}}`:                    `{"result":{"text":"\ud800","cache\u0053cope":"private","cacheScope":"private"}}`,
	`{"params":{"cacheScope":"public"},"result":["cacheScope"]}`:                                   `{"params":{"cacheScope":"public"},"result":["cacheScope"]}`,
	`{"result":{"cacheScope":`: `{"result":{"cacheScope":`,
}

func TestMarkPrivate(t *testing.T) {
	for message, want := range scopes {
		assert.Equal(t, want, string(MarkPrivate([]byte(message))))
	}
}

func FuzzMarkPrivate(f *testing.F) {
	for message := range scopes {
		f.Add(message)
	}
	f.Fuzz(func(t *testing.T, message string) {
		marked := MarkPrivate([]byte(message))
		var before, after map[string]any
		if json.Unmarshal([]byte(message), &before) != nil {
			return
		}
		require.NoError(t, json.Unmarshal(marked, &after))
		if result, ok := before["result"].(map[string]any); ok {
			if _, has := result[cacheScope]; has {
				result[cacheScope] = "private"
			}
		}
		require.Equal(t, before, after)
	})
}
