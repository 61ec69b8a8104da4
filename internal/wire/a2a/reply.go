package a2a

import (
	"strconv"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// EditResult passes the result in a reply, or in one event of it, through edit.
// A reply that holds an error instead is returned as it is.
func (r *Request) EditResult(reply []byte, edit func(jsonbody.Raw) (jsonbody.Raw, error)) ([]byte, error) {
	if r.REST {
		return edit(reply)
	}
	envelope, err := jsonbody.Parse(reply)
	if err != nil {
		return nil, unreadable(err)
	}
	result, err := envelope.Get("result")
	if err != nil || result == nil {
		return reply, unreadable(err)
	}
	if result, err = edit(result); err != nil {
		return nil, err
	}
	return envelope.With("result", result).Raw(), nil
}

func unreadable(err error) error {
	if err == nil {
		return nil
	}
	return fault.ReplyUnreadable.Errorf("A2A: %w", err)
}

// Named returns the task and the context of a message's result, or of one of
// its events. Either may be "".
func (r *Request) Named(reply []byte) (task, context string) {
	result, _ := jsonbody.Parse(reply) // an unreadable reply names no task
	if !r.REST {
		result, _ = result.Object("result")
	}
	// 0.3's JSON-RPC has the object itself, and every other form wraps it.
	for _, m := range result {
		for _, wrapper := range []string{"task", "message", "msg", "statusUpdate", "artifactUpdate"} {
			if jsonbody.Alike(m.Name, wrapper) {
				inner, _ := jsonbody.Members(m.Value)
				return named(inner)
			}
		}
	}
	return named(result)
}

func named(o jsonbody.Object) (task, context string) {
	for _, m := range o {
		switch {
		case m.Name == "id", jsonbody.Alike(m.Name, "taskId"):
			task, _ = jsonbody.Object{m}.Text(m.Name)
		case jsonbody.Alike(m.Name, "contextId"):
			context, _ = jsonbody.Object{m}.Text(m.Name)
		}
	}
	return task, context
}

// FilterTasks returns the result of ListTasks with only the tasks that keep
// accepts. It still has a cursor, so a page may be empty and not the last.
func FilterTasks(result jsonbody.Raw, keep func(id string) bool) (jsonbody.Raw, error) {
	keepTask := func(task jsonbody.Raw) bool {
		members, _ := jsonbody.Members(task)
		id, _ := members.Text("id")
		return keep(id)
	}
	if result.Kind() == '[' {
		tasks, _, err := jsonbody.Filter(result, keepTask)
		return tasks, unreadable(err)
	}
	list, err := jsonbody.Parse(result)
	if err != nil {
		return nil, unreadable(err)
	}
	count := 0
	if tasks, err := list.Get("tasks"); err != nil {
		return nil, unreadable(err)
	} else if tasks != nil {
		if tasks, count, err = jsonbody.Filter(tasks, keepTask); err != nil {
			return nil, unreadable(err)
		}
		list = list.With("tasks", tasks)
	}
	for i, m := range list {
		if jsonbody.Alike(m.Name, "totalSize") {
			list[i].Value = jsonbody.Raw(strconv.Itoa(count)) // the true one counts other callers' tasks
		}
	}
	return list.Raw(), nil
}
