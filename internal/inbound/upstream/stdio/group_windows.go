package stdio

import (
	"os/exec"

	"golang.org/x/sys/windows"
)

// A group is a job object. It is needed because a launcher such as npx runs the server as its
// child.
type group windows.Handle

func startGroup(cmd *exec.Cmd) (group, error) {
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	g, err := newGroup(cmd.Process.Pid)
	if err != nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	return g, err
}

func newGroup(pid int) (group, error) {
	process, err := windows.OpenProcess(windows.PROCESS_SET_QUOTA|windows.PROCESS_TERMINATE, false, uint32(pid))
	if err != nil {
		return 0, err
	}
	defer windows.Close(process)
	job, err := windows.CreateJobObject(nil, nil)
	if err != nil {
		return 0, err
	}
	if err := windows.AssignProcessToJobObject(job, process); err != nil {
		windows.Close(job)
		return 0, err
	}
	return group(job), nil
}

func (g group) terminate() { _ = windows.TerminateJobObject(windows.Handle(g), 1) }

func (g group) kill() {
	g.terminate()
	windows.Close(windows.Handle(g))
}
