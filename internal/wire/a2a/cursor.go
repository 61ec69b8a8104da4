package a2a

import (
	"net/url"
	"strings"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

const pageToken = "pageToken"

// OpenCursor passes the cursor of a ListTasks request through open, in the query
// and in the body. It returns the new target, and the new body or nil if there is none.
func (r *Request) OpenCursor(target string, open func(string) (string, error)) (_ string, body []byte, err error) {
	target, err = editQuery(target, pageToken, open)
	if err != nil || r.params == nil {
		return target, nil, err
	}
	params, err := r.params.Edit(jsonbody.EditText(open), pageToken)
	if err != nil {
		return "", nil, err
	}
	return target, r.bodyWith(params), nil
}

// editQuery leaves every other parameter as it was written. [Read] has checked the escapes.
func editQuery(target, parameter string, edit func(string) (string, error)) (string, error) {
	path, query, hasQuery := strings.Cut(target, "?")
	if !hasQuery {
		return target, nil
	}
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, _ := url.QueryUnescape(rawName)
		name, _, _ = strings.Cut(name, "[") // Express can read pageToken[0] as pageToken
		if rawValue == "" || !jsonbody.Alike(name, parameter) {
			continue
		}
		value, _ := url.QueryUnescape(rawValue)
		value, err := edit(value)
		if err != nil {
			return "", err
		}
		pairs[i] = rawName + "=" + url.QueryEscape(value)
	}
	return path + "?" + strings.Join(pairs, "&"), nil
}

// SealCursor passes the cursor in the result of ListTasks through seal.
func SealCursor(result jsonbody.Raw, seal func(string) string) (jsonbody.Raw, error) {
	if result.Kind() != '{' {
		return result, nil
	}
	list, err := jsonbody.Parse(result)
	if err == nil {
		list, err = list.Edit(jsonbody.EditText(func(cursor string) (string, error) { return seal(cursor), nil }), "nextPageToken")
	}
	return list.Raw(), unreadable(err)
}
