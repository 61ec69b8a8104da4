package fault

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
