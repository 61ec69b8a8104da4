package peercred

import "os"

// Windows has no uids. Whoever the directory's ACL lets connect counts as the
// daemon's own user.
func ask(uintptr) (Credentials, error) { return Credentials{UID: uint32(os.Geteuid())}, nil }
