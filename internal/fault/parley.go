package fault

// Refusals of an incoming call.
var (
	AuthenticationRequired = define("authentication_required", 401, "Call through parley, or present a TCT from an AITP handshake.")
	PoPRequired            = define("pop_required", 401, "Repeat the call with x-aitp-pop-response, the answer to x-aitp-pop-challenge.")
	SignerMismatch         = define("signer_mismatch", 401, "A TCT works only for the key that it was issued to. Shake hands with your own key.")
	ReceiverMismatch       = define("receiver_mismatch", 401, "The call was signed for another agent. Check the AID and endpoint in `parley peer list`.")
	PeerUnknown            = define("peer_unknown", 401, "The receiver does not trust this key. Its operator can run the line that `parley id` prints.")
	GrantsOutdated         = define("grants_outdated", 401, "The caller is allowed more than its TCT says. Shake hands again; parley does so by itself.")
	RouteUnknown           = define("route_unknown", 403, "No route covers this method and path. The receiver can add one under `routes`.")
	PathAmbiguous          = define("path_ambiguous", 400, "Send a path without dot segments, doubled or encoded slashes, backslashes or control characters, which no server could take for another route's.")
	RequestInvalid         = define("request_invalid", 400, "Correct the request; the detail says what is wrong with it.")
	BodyTooLarge           = define("body_too_large", 413, "Send less, or raise `limits.body` on both sides.")
	RateLimited            = define("rate_limited", 429, "Wait a moment and try again.")
	NoUpstream             = define("no_upstream", 503, "The receiver has no agent behind it. Start it with `--upstream URL`.")
	UpstreamUnreachable    = define("upstream_unreachable", 502, "The receiver's agent does not answer. Check that it runs at the `upstream` address, or that the route's `command` starts. The receiver's `parley log` has the cause.")
)

// Failures of an outgoing call.
var (
	NoSuchPeer        = define("no_such_peer", 404, "See `parley peer list`, or pin the peer with `parley peer add`.")
	NoEndpoint        = define("no_endpoint", 502, "Run `parley peer add` again with the peer's endpoint after its AID.")
	Unreachable       = define("unreachable", 502, "Check the endpoint's scheme, host and port, and that the other side is running.")
	ServerUnverified  = define("server_unverified", 502, "The server is not the pinned key, and has no certificate that we trust. Compare the AID and endpoint with the peer's `parley id`, or list its CA under `ca`.")
	TokenUnavailable  = define("oidc_token_unavailable", 503, "Our identity provider gave no usable token. Check the `oidc` settings; `parley status` has the last error.")
	PeerRefused       = define("peer_refused", 502, "The other side gave no reason that parley knows. Its log has one.")
	PlainHTTPRefused  = define("plain_http_refused", 400, "Use https. Plain HTTP goes only to a loopback address, or to a service listed that way under `services`.")
	RedirectRefused   = define("redirect_refused", 502, "The reply pointed at the socket's API or at another peer. Tell the operator of the other side.")
	ConnectionLost    = define("connection_lost", 502, "The request may have been delivered, so it was not sent again. Repeat it if that is safe.")
	StatusNotOK       = define("status_not_ok", 502, "The agent or service itself gave this answer; `-i` shows its headers.")
	ClockDisagreement = define("clock_disagreement", 502, "Set the clock on the machine that is wrong, with NTP if you can.")
)

// Faults of the local machine and its configuration.
var (
	Internal         = define("internal", 500, "The daemon's output has the cause.")
	Usage            = define("usage", 400, "See `parley help`.")
	ConfigInvalid    = define("config_invalid", 400, "Correct the setting; `parley config check` tests it without starting.")
	PeerConflict     = define("peer_conflict", 409, "Choose another name, or remove the other peer first.")
	Forbidden        = define("forbidden", 403, "Run this as the daemon's user, or list your user under `socket`.")
	NotFound         = define("not_found", 404, "The socket's routes are in localapi/openapi.yaml.")
	NoIdentity       = define("no_identity", 500, "Run `parley init` or `parley run`, or point `--home` at an existing home.")
	IdentityExists   = define("identity_exists", 409, "parley never overwrites a key. Use another `--home` for a new identity.")
	KeyInvalid       = define("key_invalid", 400, "Give an unencrypted Ed25519 or P-256 private key: PEM, JWK, or the output of `aitp keygen`.")
	StateDamaged     = define("state_damaged", 500, "Restore the file from a backup. parley has not changed it.")
	LogBroken        = define("log_broken", 500, "The decision log was changed, or entries were lost to a full disk. Keep a copy of it, and find out who can write to the home.")
	StateTooNew      = define("state_too_new", 500, "A newer parley wrote this file. Upgrade; parley has not changed it.")
	StateExposed     = define("state_exposed", 500, "Make the file private with `chmod 600`, and consider who may have read it.")
	StoreUnavailable = define("store_unavailable", 503, "The receiver cannot write its state. Check its disk, or the Redis that `store` names.")
	DaemonRunning    = define("daemon_running", 409, "Stop the other daemon, or give this one its own `--home`.")
	DaemonNotRunning = define("daemon_not_running", 503, "Start it with `parley run`, or point `--home` or PARLEY_SOCKET at the one that runs.")
	ListenFailed     = define("listen_failed", 500, "Choose another address with `--listen`; port 0 picks a free one.")
)
