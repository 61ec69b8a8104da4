package fault

// Refusals on a route whose protocol parley reads.
var (
	MessageUnreadable = define("message_unreadable", 400, "Send one JSON message of the route's protocol: not a batch, not compressed, and with no member repeated in any spelling.")
	ReplyUnreadable   = define("reply_unreadable", 502, "The agent received the call, so repeat it only if that is safe. Its reply had to be read, and could not be. A reply must be uncompressed JSON or events, each within `limits.body`.")
	TaskUnknown       = define("task_unknown", 404, "A task or context can be used only by the caller that began it through this sidecar.")
	CursorInvalid     = define("cursor_invalid", 400, "Ask for the first page again. A cursor for a list of tasks works only for the caller that this sidecar gave it to.")
	CardInvalid       = define("card_invalid", 502, "The agent must serve an A2A card with a JSON-RPC or REST interface under a route that has `protocol: a2a`.")
)
