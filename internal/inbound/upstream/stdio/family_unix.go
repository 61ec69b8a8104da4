//go:build unix

package stdio

import (
	"os/exec"
	"syscall"
)

// A family is a process group. A launcher such as npx runs the server as its child.
type family int

// startFamily also parts the process from our terminal.
func startFamily(cmd *exec.Cmd) (family, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	return family(cmd.Process.Pid), nil
}

func (f family) terminate() { _ = syscall.Kill(-int(f), syscall.SIGTERM) }
func (f family) kill()      { _ = syscall.Kill(-int(f), syscall.SIGKILL) }
