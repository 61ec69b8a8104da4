// Package field names the HTTP fields that pass between sidecars, in the
// spelling that net/http keeps.
package field

// AITP's fields.
const (
	TCT          = "X-Aitp-Tct"
	PoPChallenge = "X-Aitp-Pop-Challenge"
	PoPResponse  = "X-Aitp-Pop-Response"
	SessionID    = "X-Aitp-Session-Id"
)

// Receiver holds the AID that a call is meant for. Under the signature it takes
// the place of the authority: it holds whatever address the call travels by,
// and makes the signature worthless anywhere else.
const Receiver = "Parley-Receiver"

// Tier tells an agent the tier of its caller and, in the last reply of a handshake, a peer its own.
const Tier = "Parley-Tier"

// AttributionWarning tells an anonymous writer that the operator would like to know it.
const AttributionWarning = "X-Neotoma-Attribution-Warning"

// AIP's fields.
const (
	AIPToken    = "X-Aip-Token"
	AIPTokenRef = "X-Aip-Token-Ref"
)

// Token carries an AIP token between the agent and its own sidecar, either way.
const Token = "Parley-Token"

// DelegationToken gives the agent's own sidecar an AITP delegation to call on.
const DelegationToken = "Parley-Delegation-Token"

// Identity holds an AIP identity's signed word that the call's root key acts for it.
const Identity = "Parley-Identity"

// Delegate asks the agent's own sidecar to add a hop for the receiver.
const Delegate = "Parley-Delegate"

// Forwarder tells the agent's own sidecar the loopback URL that a call came by,
// so that the URLs in a peer's A2A card can lead back to it.
const Forwarder = "Parley-Forwarder"
