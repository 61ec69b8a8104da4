package fault

// Refusals on an MCP route.
var (
	HeaderMismatch = define("header_mismatch", 400, "Send each of `Mcp-Method`, `Mcp-Name` and `Mcp-Session-Id` at most once, and the first two as the body has them.")
	SessionUnknown = define("session_unknown", 404, "Start a new session. One can be used only by the caller that began it through this sidecar.")
)
