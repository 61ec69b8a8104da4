package replay

import "syscall"

// bootID names this run of the kernel, or is empty if that is unknown.
func bootID() string {
	id, _ := syscall.Sysctl("kern.bootsessionuuid")
	return id
}
