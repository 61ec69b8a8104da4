package fault

// Refusals on an MCP route.
var (
	HeaderMismatch  = define("header_mismatch", 400, "Send each of `Mcp-Method`, `Mcp-Name` and `Mcp-Session-Id` at most once, and the first two as the body has them. Do not name them in `Connection`.")
	SessionUnknown  = define("session_unknown", 404, "Start a new session. One can be used only by the caller that began it through this sidecar, and may end when that caller's rights are reduced.")
	RootsNotAllowed = define("roots_not_allowed", 403, "Do not send MCP roots to this server. They can change which files it serves, so the route must set `unsafe_client_roots` to accept them.")
	MCPUnguarded    = define("mcp_unguarded", 500, "Give the MCP server a route such as `{path: /mcp, protocol: mcp}` under `routes`, and grant tools by name. Without it, whoever may use the route may use every tool.")
)
