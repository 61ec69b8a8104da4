//go:build darwin || freebsd

package peercred

import "golang.org/x/sys/unix"

func ask(fd uintptr) (Credentials, error) {
	xucred, err := unix.GetsockoptXucred(int(fd), unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return Credentials{}, err
	}
	return Credentials{UID: xucred.Uid, Groups: xucred.Groups[:xucred.Ngroups]}, nil
}
