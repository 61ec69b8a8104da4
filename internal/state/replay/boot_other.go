//go:build !darwin

package replay

import (
	"os"
	"runtime"
	"strings"
)

// bootID names this run of the kernel, or is empty if that is unknown.
func bootID() string {
	if runtime.GOOS != "linux" {
		return ""
	}
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}
