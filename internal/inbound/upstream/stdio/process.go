package stdio

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/wire/mcp"
)

const (
	// grace is how long a process has to end, once its input is closed and again once it is signalled.
	grace = time.Second

	maxLogLine     = 1024
	linesAtOnce    = 500
	linesPerSecond = 20
)

// The reasons why a process ends. Callers see them, so none names the command.
var (
	errExited       = errors.New("the server exited")
	errOversize     = errors.New("the server wrote a message over limits.body")
	errFinished     = errors.New("the session ended")
	errIdle         = errors.New("the server was idle")
	errReconfigured = errors.New("the server's route changed")
	errStopped      = errors.New("the daemon is stopping")
)

// A process is a command with all that it starts, and our ends of its pipes.
type process struct {
	cmd            *exec.Cmd
	group          group
	stdin          io.WriteCloser
	stdout, stderr io.ReadCloser
}

func startProcess(t processSpec) (*process, error) {
	cmd := exec.Command(t.route.Command[0], t.route.Command[1:]...)
	cmd.Dir, cmd.Env = t.route.Dir, t.environment()
	// The pipes of os/exec would close at the exit, and lose the last lines.
	stdout, stdoutEnd, errOut := os.Pipe()
	stderr, stderrEnd, errErr := os.Pipe()
	defer stdoutEnd.Close()
	defer stderrEnd.Close()
	cmd.Stdout, cmd.Stderr = stdoutEnd, stderrEnd
	p, err := &process{cmd: cmd, stdout: stdout, stderr: stderr}, errors.Join(errOut, errErr)
	if err == nil {
		p.stdin, err = cmd.StdinPipe()
	}
	if err == nil {
		p.group, err = startGroup(cmd)
	}
	if err != nil {
		stdout.Close()
		stderr.Close()
		return nil, err
	}
	return p, nil
}

// wait returns when the process and its children are gone. Once ctx ends, it closes stdin, then
// terminates them, and then kills them.
func (p *process) wait(ctx context.Context) {
	exited := make(chan struct{})
	go func() {
		_ = p.cmd.Wait() // ProcessState has the result
		close(exited)
	}()
	select {
	case <-exited:
	case <-ctx.Done():
		p.stdin.Close()
		if !withinGrace(exited) {
			p.group.terminate()
			withinGrace(exited)
		}
	}
	p.group.kill()
	_ = p.cmd.Process.Kill() // it may have left its group
	<-exited
}

func withinGrace(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-time.After(grace):
		return false
	}
}

// start runs a command, and returns its server. The caller must release it.
func (p *Pool) start(t processSpec, session string, limit int) (*server, error) {
	log := p.log.With("route", t.route.Path)
	proc, err := startProcess(t)
	if err != nil {
		log.Error("the MCP server did not start", "error", err)
		return nil, err
	}
	ctx, stop := context.WithCancelCause(context.Background())
	s := &server{
		processSpec: t, pool: p, log: log.With("pid", proc.cmd.Process.Pid), stdin: proc.stdin,
		session: session, single: session == "" && t.caller.ID == "", holds: 1,
		ctx: ctx, stop: stop, turn: make(chan struct{}, 1), gone: make(chan struct{}),
	}
	go s.supervise(proc, limit)
	return s, nil
}

func (s *server) supervise(proc *process, limit int) {
	defer close(s.gone)
	defer s.pool.forget(s)
	defer proc.stdout.Close()
	defer proc.stderr.Close()
	logged := make(chan struct{})
	go func() {
		defer close(logged)
		s.logLines(bufio.NewReader(proc.stderr))
	}()
	go func() { s.stop(s.readMessages(proc.stdout, limit)) }()

	proc.wait(s.ctx)
	// A child that left the process group may keep the pipes open forever.
	withinGrace(s.ctx.Done())
	withinGrace(logged)
	s.stop(errExited)
	if why := context.Cause(s.ctx); errors.Is(why, errExited) || errors.Is(why, errOversize) {
		s.logText("the MCP server ended", why.Error()+"; "+proc.cmd.ProcessState.String())
	}
}

// readMessages delivers the process's messages until there are no more, and returns the reason.
func (s *server) readMessages(stdout io.Reader, limit int) error {
	lines := bufio.NewScanner(stdout)
	lines.Buffer(make([]byte, min(limit, 4096)), limit+1)
	for lines.Scan() {
		if m, err := mcp.ParseObject(lines.Bytes()); err == nil {
			s.deliver(m)
		} else if line := bytes.TrimSpace(lines.Bytes()); len(line) > 0 {
			s.logText("the MCP server wrote what is no message", string(line[:min(len(line), maxLogLine)]))
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return errOversize
	}
	return errExited
}

func (s *server) logLines(stderr *bufio.Reader) {
	for {
		line, err := mcp.ReadLine(stderr, maxLogLine)
		if err != nil && !errors.Is(err, mcp.ErrLongLine) {
			return
		}
		s.logText("the MCP server says", string(bytes.TrimRight(line, "\r")))
	}
}

// logText logs text that a caller may have chosen. Lines over the rate limit are only counted.
func (s *server) logText(what, text string) {
	if !s.pool.logLimit.Allow() {
		s.pool.dropped.Add(1)
		return
	}
	if n := s.pool.dropped.Swap(0); n > 0 {
		s.pool.log.Warn("MCP servers wrote too much to log", "dropped", n)
	}
	s.log.Info(what, "text", safetext.Printable(text))
}
