//go:build unix

package stdio

import (
	"os/exec"
	"syscall"
)

// A group is a process group. It is needed because a launcher such as npx runs the server as its
// child.
type group int

// startGroup starts cmd in a new session, which also detaches it from our terminal.
func startGroup(cmd *exec.Cmd) (group, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	return group(cmd.Process.Pid), nil
}

func (g group) terminate() { _ = syscall.Kill(-int(g), syscall.SIGTERM) }
func (g group) kill()      { _ = syscall.Kill(-int(g), syscall.SIGKILL) }
