package mcp

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

const (
	methodListTasks = "tasks/list"
	metaRelatedTask = "io.modelcontextprotocol/related-task"
	tasksExtension  = "io.modelcontextprotocol/tasks"
)

// taskMethods must name a task. They are those of 2025-11-25 and of the tasks extension.
var taskMethods = []string{"tasks/get", "tasks/result", "tasks/cancel", "tasks/update"}

// ListsTasks reports whether the message asks for the server's list of tasks.
func (m *Message) ListsTasks() bool { return m.Method == methodListTasks }

// readTasks finds the server's tasks that a request names. A response or a
// notification may be about a task that the client itself runs, so it names none.
func (m *Message) readTasks() error {
	if m.Method == "" || strings.HasPrefix(m.Method, "notifications/") {
		return nil
	}
	var ids []jsonbody.Raw
	if strings.HasPrefix(m.Method, "tasks/") {
		ids, _ = m.params.Find("taskId") // which looks into no object, and so cannot fail
		if ids == nil && slices.Contains(taskMethods, m.Method) {
			return errors.New("taskId is missing")
		}
	}
	related, errRelated := m.params.Find("_meta", metaRelatedTask, "taskId")
	lists, errLists := m.params.Find("notifications", "taskIds")
	asked, _ := m.params.Find("task")
	extension, errExtension := m.params.Find("_meta", metaCapabilities, "extensions", tasksExtension)
	if err := cmp.Or(errRelated, errLists, errExtension); err != nil {
		return err
	}
	m.MayCreateTask = asked != nil || extension != nil

	ids = append(ids, related...)
	for _, list := range lists {
		var elements []jsonbody.Raw
		if json.Unmarshal(list, &elements) != nil {
			return errors.New("taskIds is not a list")
		}
		ids = append(ids, elements...)
	}
	if len(ids) > maxSubscriptions {
		return fmt.Errorf("the message names more than %d tasks", maxSubscriptions)
	}
	for _, raw := range ids {
		var id string
		if raw.Kind() != '"' || json.Unmarshal(raw, &id) != nil {
			return errors.New("the id of a task is not a string")
		}
		m.Tasks = append(m.Tasks, id)
	}
	return nil
}

// Tasks restricts a caller to its own tasks. If a method returns an error, the reply is withheld.
type Tasks interface {
	// Created is told of a new task before the caller learns its id.
	Created(id string) error
	Owns(id string) (bool, error)
	// SealCursor hides the server's cursor, which is often the id of another caller's task.
	SealCursor(cursor string) string
}

// EditTasks reports the new task in a server's message, or takes other callers'
// tasks out of its list. Like [FilterLists], it knows both by their shape.
func EditTasks(message []byte, tasks Tasks) ([]byte, error) {
	// A tool's own output may use these words, and need not be strict JSON.
	if !mayHaveMember(message, "taskId", "tasks") || resultLacks(message, "task", "taskId", "tasks") {
		return message, nil
	}
	return editResult(message, func(result jsonbody.Object) (jsonbody.Object, error) {
		if id := createdTask(result); id != "" {
			return nil, tasks.Created(id)
		}
		list, err := result.Get("tasks")
		if err != nil || list.Kind() != '[' {
			return nil, unreadableResult(err)
		}
		return ownTasks(result, list, tasks)
	})
}

// createdTask returns the id of a new task, or "". If the id cannot be read, the
// task gets no owner, and so nobody can use it.
func createdTask(result jsonbody.Object) string {
	task := result
	if kind, _ := result.Text("resultType"); kind != "task" {
		task, _ = result.Object("task") // the form of 2025-11-25
	}
	id, _ := task.Text("taskId")
	return id
}

// ownTasks returns nil for a list of some other kind of task, which has no taskId.
func ownTasks(result jsonbody.Object, list jsonbody.Raw, tasks Tasks) (jsonbody.Object, error) {
	var errStore error
	elements, withID := 0, 0
	list, _, err := jsonbody.Filter(list, func(element jsonbody.Raw) (owns bool) {
		elements++
		members, _ := jsonbody.Members(element)
		if ids, _ := members.Find("taskId"); ids != nil {
			withID++
		}
		if id, _ := members.Text("taskId"); id != "" && errStore == nil {
			owns, errStore = tasks.Owns(id)
		}
		return owns
	})
	if err := cmp.Or(errStore, unreadableResult(err)); err != nil || elements > 0 && withID == 0 {
		return nil, err
	}
	seal := jsonbody.EditText(func(cursor string) (string, error) { return tasks.SealCursor(cursor), nil })
	return result.With("tasks", list).Edit(seal, "nextCursor")
}
