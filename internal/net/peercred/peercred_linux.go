package peercred

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxGroups bounds the supplementary groups. A process with more is known by
// its primary group alone.
const maxGroups = 1024

func ask(fd uintptr) (Credentials, error) {
	ucred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return Credentials{}, err
	}
	creds := Credentials{UID: ucred.Uid, Groups: []uint32{ucred.Gid}}
	var groups [maxGroups]uint32
	size := uint32(unsafe.Sizeof(groups))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
		uintptr(unsafe.Pointer(&groups)), uintptr(unsafe.Pointer(&size)), 0) //nolint:gosec // x/sys has no wrapper for this option
	if errno == 0 {
		creds.Groups = append(creds.Groups, groups[:size/4]...)
	}
	return creds, nil
}
