package fault

// Refusals on a route whose protocol parley reads.
var (
	MessageUnreadable = define("message_unreadable", 400, "Send one JSON message of the route's protocol: not a batch, not compressed, and with no member repeated in any spelling.")
	ReplyUnreadable   = define("reply_unreadable", 502, "The agent received the call, so repeat it only if that is safe. Its reply had to be read, and could not be. A reply must be uncompressed JSON or events, each within `limits.body`.")
	TaskUnknown       = define("task_unknown", 404, "A task or context can be used only by the caller that began it through this sidecar.")
	CursorInvalid     = define("cursor_invalid", 400, "Ask for the first page again. A cursor for a list of tasks works only for the caller that this sidecar gave it to.")
	CardInvalid       = define("card_invalid", 502, "The agent must serve an A2A card with a JSON-RPC or REST interface under a route that has `protocol: a2a`.")
)

// Refusals on an MCP route.
var (
	HeaderMismatch  = define("header_mismatch", 400, "Send each of `Mcp-Method`, `Mcp-Name` and `Mcp-Session-Id` at most once, and the first two as the body has them. Do not name them in `Connection`.")
	SessionUnknown  = define("session_unknown", 404, "Start a new session. One can be used only by the caller that began it through this sidecar, and may end when that caller's rights are reduced.")
	RootsNotAllowed = define("roots_not_allowed", 403, "Do not send MCP roots to this server. They can change which files it serves, so the route must set `unsafe_client_roots` to accept them.")
	MCPUnguarded    = define("mcp_unguarded", 500, "Give the MCP server a route such as `{path: /mcp, protocol: mcp}` under `routes`, and grant tools by name. Without it, whoever may use the route may use every tool.")
)
