package fault

// Refusals that concern how well a caller is known.
var (
	AttributionRequired = define("ATTRIBUTION_REQUIRED", 403, "The route needs a higher tier than the caller has. For `software`, sign the call. For `operator_attested`, the receiver must also name the signer. For `hardware`, the caller needs an attestation from a CA under the receiver's `attestation`, whose `parley log` says why one did not count.")
	AttestationRefused  = define("attestation_refused", 403, "The peer keeps its grants, without the tier `hardware`. Check the roots under `attestation`, and that the CA's CRL is current and can be fetched.")
)
