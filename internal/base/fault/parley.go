package fault

// Refusals of an incoming call.
var (
	AuthenticationRequired = define("authentication_required", 401, "Call through parley, by the peer's name, or present a TCT from an AITP handshake. A signature alone is enough once the receiver has added the signer with `parley peer add`.")
	PoPRequired            = define("pop_required", 401, "Repeat the call with x-aitp-pop-response, the answer to x-aitp-pop-challenge.")
	SignerMismatch         = define("signer_mismatch", 401, "A TCT works only for the key that it was issued to. Shake hands with your own key.")
	ReceiverMismatch       = define("receiver_mismatch", 401, "The call was signed for another agent. Check the AID and endpoint in `parley peer list`.")
	PeerUnknown            = define("peer_unknown", 401, "The receiver does not trust this key. Its operator can run the line that `parley id` prints.")
	GrantsOutdated         = define("grants_outdated", 401, "The caller is allowed more than its TCT says. Shake hands again; parley does so by itself.")
	RouteUnknown           = define("route_unknown", 403, "No route covers this method and path. The receiver can add one under `routes`.")
	RouteChanged           = define("route_changed", 503, "The receiver changed the route while the call was arriving. Send the call again.")
	PathAmbiguous          = define("path_ambiguous", 400, "Send a path without dot segments, doubled or encoded slashes, backslashes or control characters, and spell it as the route does, in the same case and without needless percent-encoding. A server could take any other path for another route's.")
	RequestInvalid         = define("request_invalid", 400, "Correct the request. The detail, or else the receiver's `parley log`, says what is wrong with it.")
	BodyTooLarge           = define("body_too_large", 413, "Send less, or raise `limits.body` on both sides.")
	HeadersTooLarge        = define("headers_too_large", 431, "Send at most 64 KiB of target and headers.")
	RateLimited            = define("rate_limited", 429, "Wait a moment and try again.")
	NoUpstream             = define("no_upstream", 503, "The receiver has no agent behind it. Start it with `--upstream URL`.")
	UpstreamUnreachable    = define("upstream_unreachable", 502, "The call was not delivered, because the receiver cannot connect to its agent. Check that it runs at the `upstream` address, or that the route's `command` starts. The receiver's `parley log` has the cause.")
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
	RedirectRefused   = define("redirect_refused", 502, "The call was delivered, but its reply pointed at the socket's API or at another peer. Tell the operator of the other side.")
	ConnectionLost    = define("connection_lost", 502, "The request may have been delivered. Repeat it only if doing it twice does no harm.")
	StatusNotOK       = define("status_not_ok", 502, "The agent or service itself gave this answer; `-i` shows its headers.")
	ClockDisagreement = define("clock_disagreement", 502, "Set the clock on the machine that is wrong, with NTP if you can.")
)

// Faults of the local machine and its configuration.
var (
	Internal         = define("internal", 500, "The daemon's output has the cause.")
	Usage            = define("usage", 400, "See `parley help`.")
	ConfigInvalid    = define("config_invalid", 400, "Correct the setting; `parley config check` tests it without starting.")
	ConfigEmpty      = define("config_empty", 400, "Restore the settings if they were lost. If you want the defaults, remove the empty file or the empty list.")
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
	NotReady         = define("not_ready", 503, "The daemon is stopping. Call another, or wait for its restart.")
	NotWithReplicas  = define("not_with_replicas", 409, "Replicas must hold the same keys. Stop them all, change the key in one home with `store: embedded`, and copy its identity.json and aip-keys.json to the others.")
	DaemonRunning    = define("daemon_running", 409, "Stop the other daemon, or give this one its own `--home`.")
	DaemonNotRunning = define("daemon_not_running", 503, "Start it with `parley run`, or point `--home` or PARLEY_SOCKET at the one that runs.")
	ListenFailed     = define("listen_failed", 500, "Choose another address with `--listen`; port 0 picks a free one.")
)

// Refusals that concern how well a caller is known.
var (
	AttributionRequired = define("ATTRIBUTION_REQUIRED", 403, "The route needs a higher tier than the caller has. For `software`, sign the call. For `operator_attested`, the receiver must also name the signer. For `hardware`, the caller needs an attestation from a CA under the receiver's `attestation`, whose `parley log` says why one did not count.")
	AttestationRefused  = define("attestation_refused", 403, "The peer keeps its grants, without the tier `hardware`. Check the roots under `attestation`, and that the CA's CRL is current and can be fetched.")
)

// Faults of the TPM that holds the root key.
var (
	TPMMissing       = define("tpm_missing", 503, "Turn TPM 2.0 on in the firmware or the virtual machine, or start swtpm. `--tpm` names another device or socket for a new key.")
	TPMDenied        = define("tpm_denied", 503, "Give this user access to the TPM. On Linux: `sudo usermod -aG tss $USER`, then log in again.")
	TPMBusy          = define("tpm_busy", 503, "Try again. If it lasts, stop the program that holds the TPM or fills its slots, or use the resource manager, /dev/tpmrm0.")
	TPMLockedOut     = define("tpm_locked_out", 503, "Leave the machine on until the lockout ends, or have its owner run `tpm2_dictionarylockout --clear-lockout`. Do not clear the TPM.")
	TPMOwnerPassword = define("tpm_owner_password", 503, "parley keeps no TPM password. The machine's owner can remove it with `tpm2_changeauth -c owner -p PASSWORD`. Do not clear the TPM.")
	TPMChanged       = define("tpm_changed", 503, "Use the TPM that made the key. If it is gone for good, run `parley init --key tpm --home NEW` and have peers pin the new identity. parley has not changed the old files.")
	TPMFailed        = define("tpm_failed", 503, "Restart the machine, and check that the TPM is of version 2.0 and enabled. `tpm2_getcap properties-variable` shows its state.")
)

// Refusals while an attestation key is certified.
var (
	EKUntrusted      = define("ek_untrusted", 400, "Give the root and intermediate certificates of the TPM's maker, each with `--makers FILE`.")
	EnrolmentInvalid = define("enrolment_invalid", 400, "Begin again with `parley key attest request` on the machine, and pass each file on unaltered.")
)
