package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// patience bounds every wait that is not being measured.
const patience = time.Minute

// A rig holds one row's files and processes, which all end with the row.
type rig struct {
	options
	ctx     context.Context
	dir     string
	running sync.WaitGroup
}

// A failure ends a row: no figure comes of work that did not succeed.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// try returns the failure that ended f, if one did.
func try(f func()) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			err = p.error
		default:
			panic(p)
		}
	}()
	f()
	return nil
}

func onRig(ctx context.Context, o options, measure func(*rig) []figure) (figures []figure, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &rig{options: o, ctx: ctx}
	if r.dir, err = os.MkdirTemp("", "bench"); err != nil {
		return nil, err
	}
	defer os.RemoveAll(r.dir)
	stop := func() {
		cancel()
		r.running.Wait()
	}
	defer stop()
	if err := try(func() { figures = measure(r) }); err != nil {
		stop()
		return nil, fmt.Errorf("%w\n%s", err, r.lastOutput())
	}
	return figures, nil
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) write(name string, content []byte) string {
	check(os.WriteFile(r.path(name), content, 0o600))
	return r.path(name)
}

func (r *rig) lastOutput() []byte {
	output, _ := os.ReadFile(r.path("output"))
	return output[max(0, len(output)-2000):]
}

func (r *rig) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.ctx, program, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // nginx must stop its workers
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// start runs cmd until the row ends. The channel closes when it has exited.
func (r *rig) start(cmd *exec.Cmd) <-chan struct{} {
	output := must(os.OpenFile(r.path("output"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600))
	defer output.Close()
	cmd.Stderr = output
	check(cmd.Start())
	exited := make(chan struct{})
	r.running.Go(func() {
		_ = cmd.Wait() // whoever depends on it fails
		close(exited)
	})
	return exited
}

// roleVariable makes this program play one of the roles, in a process of its own.
const roleVariable = "PARLEY_BENCH_ROLE"

var roles = map[string]func(args []string){"agent": serveAgent, "near": serveNear, "far": serveFar}

// playRole returns only if this process has no role.
func playRole() {
	if role := roles[os.Getenv(roleVariable)]; role != nil {
		role(os.Args[1:])
		os.Exit(1)
	}
}

// listen announces the address to the process that gave us our role.
func listen(network, address string) net.Listener {
	listener := must(net.Listen(network, address))
	fmt.Println(listener.Addr())
	return listener
}

// spawn starts a role, and waits until it listens.
func (r *rig) spawn(role string, args ...string) (address string, _ process) {
	cmd := r.command(must(os.Executable()), args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+role)
	stdout := must(cmd.StdoutPipe())
	r.start(cmd)
	return strings.TrimSpace(must(bufio.NewReader(stdout).ReadString('\n'))), process(cmd.Process.Pid)
}

// freeAddress is for a program that cannot choose its own port.
func freeAddress() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

func (r *rig) awaitListener(network, address string) {
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		conn, err := net.Dial(network, address)
		if err == nil {
			conn.Close()
			return
		} else if time.Now().After(deadline) || r.ctx.Err() != nil {
			check(errors.Join(err, r.ctx.Err()))
		}
	}
}

// A process is an id under /proc.
type process int

func (p process) read(name string) string {
	return string(must(os.ReadFile(fmt.Sprintf("/proc/%d/%s", p, name))))
}

// memory returns a field of the process's status in MiB: VmRSS is what is
// resident now, and VmHWM the most that ever was.
func (p process) memory(field string) float64 {
	var kiB float64
	_, rest, _ := strings.Cut(p.read("status"), field+":")
	must(fmt.Sscan(rest, &kiB))
	return kiB / 1024
}

// cpu returns the processor time of the process's threads and children.
func (p process) cpu() (total time.Duration) {
	for _, thread := range must(os.ReadDir(fmt.Sprintf("/proc/%d/task", p))) {
		var ran time.Duration
		must(fmt.Sscan(p.read("task/"+thread.Name()+"/schedstat"), &ran))
		total += ran
	}
	for word := range strings.FieldsSeq(p.read(fmt.Sprintf("task/%d/children", p))) {
		var child process
		must(fmt.Sscan(word, &child))
		total += child.cpu()
	}
	return total
}
