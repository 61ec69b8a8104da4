package mcp

import (
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/wire/jsonbody"
)

// What is kept of a client's name and version, in characters.
const maxClientName, maxClientVersion = 64, 32

// generic are the client names that identify nothing.
var generic = []string{"", "mcp", "client", "mcp-client", "unknown", "anonymous"}

// Client returns "name/version" or "name", fit for a header, or "" for a name
// that says nothing.
func Client(name, version string) string {
	name = strings.TrimSpace(name)
	if slices.Contains(generic, strings.ToLower(name)) {
		return ""
	}
	client := escape(strings.TrimSpace(truncate(name, maxClientName)), "%/")
	if version != "" {
		client += "/" + escape(truncate(version, maxClientVersion), "%/ ")
	}
	return client
}

func truncate(text string, characters int) string {
	for i := range text {
		if characters == 0 {
			return text[:i]
		}
		characters--
	}
	return text
}

// clientOf ignores what it cannot read, because no decision depends on the client's name.
func clientOf(method string, params jsonbody.Object) string {
	meta, _ := params.Object("_meta")
	info, _ := meta.Object("io.modelcontextprotocol/clientInfo")
	if method == methodInitialize && info == nil {
		info, _ = params.Object("clientInfo")
	}
	name, _ := info.Text("name")
	version, _ := info.Text("version")
	return Client(name, version)
}
