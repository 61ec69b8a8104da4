package stdio

import (
	"os/exec"

	"golang.org/x/sys/windows"
)

// A family is a job object. A launcher such as npx runs the server as its child.
type family windows.Handle

func startFamily(cmd *exec.Cmd) (family, error) {
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	f, err := newFamily(cmd.Process.Pid)
	if err != nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	return f, err
}

func newFamily(pid int) (family, error) {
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
	return family(job), nil
}

func (f family) terminate() { _ = windows.TerminateJobObject(windows.Handle(f), 1) }

func (f family) kill() {
	f.terminate()
	windows.Close(windows.Handle(f))
}
