package main

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// waitLimit bounds every wait that is not being measured.
const waitLimit = time.Minute

// A rig is what one row measures with: the options, a workspace, and the parley binary.
type rig struct {
	options
	*workspace
	sidecars sidecars
}

// A workspace holds one row's files and processes, which all end with the row.
type workspace struct {
	ctx     context.Context
	dir     string
	running sync.WaitGroup
}

// A failure is the panic that ends a row, so that work which failed yields no figure.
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
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	w := &workspace{ctx: ctx, dir: dir}
	r := &rig{o, w, sidecars{w, o.parley}}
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

func (w *workspace) path(name string) string { return filepath.Join(w.dir, name) }

func (w *workspace) write(name string, content []byte) string {
	check(os.WriteFile(w.path(name), content, 0o600))
	return w.path(name)
}

func (w *workspace) lastOutput() []byte {
	output, _ := os.ReadFile(w.path("output"))
	return output[max(0, len(output)-2000):]
}

func (w *workspace) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(w.ctx, program, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // nginx must stop its workers
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// start runs cmd until the row ends. The channel closes when it has exited.
func (w *workspace) start(cmd *exec.Cmd) <-chan struct{} {
	output := must(os.OpenFile(w.path("output"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600))
	defer output.Close()
	cmd.Stderr = output
	check(cmd.Start())
	exited := make(chan struct{})
	w.running.Go(func() {
		_ = cmd.Wait() // whoever depends on it fails
		close(exited)
	})
	return exited
}

// roleVariable makes this program run one of the helper servers in roles, as a child process.
const roleVariable = "PARLEY_BENCH_ROLE"

var roles = map[string]func(args []string){"agent": serveAgent, "near": serveNear, "far": serveFar}

// runRole returns only if this process has no role.
func runRole() {
	if role := roles[os.Getenv(roleVariable)]; role != nil {
		role(os.Args[1:])
		os.Exit(1)
	}
}

// listen listens, and prints the address for the parent process.
func listen(network, address string) net.Listener {
	listener := must(net.Listen(network, address))
	fmt.Println(listener.Addr())
	return listener
}

// spawn starts a role, and waits until it listens.
func (w *workspace) spawn(role string, args ...string) (address string, _ process) {
	cmd := w.command(must(os.Executable()), args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+role)
	stdout := must(cmd.StdoutPipe())
	w.start(cmd)
	return strings.TrimSpace(must(bufio.NewReader(stdout).ReadString('\n'))), process(cmd.Process.Pid)
}

// freeAddress is for a program that cannot choose its own port.
func freeAddress() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

func (w *workspace) awaitListener(network, address string) {
	for deadline := time.Now().Add(waitLimit); ; time.Sleep(time.Millisecond) {
		conn, err := net.Dial(network, address)
		if err == nil {
			conn.Close()
			return
		} else if time.Now().After(deadline) || w.ctx.Err() != nil {
			check(errors.Join(err, w.ctx.Err()))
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

// A party is an agent with no daemon: a root key, and a key that signs its requests.
type party struct {
	root, key *keys.PrivateKey
	jwt       string
}

func newParty() party {
	root, key := must(keys.Generate(keys.Ed25519)), must(keys.Generate(keys.Ed25519))
	return party{root, key, must(httpsig.IssueJKTJWT(root, key.Public(), time.Now(), time.Hour))}
}

func (p party) aid() identity.AID { return must(identity.NewAID(p.root.Public())) }
func (p party) aip() identity.AIP { return must(identity.NewAIP(p.root.Public())) }

// trusting returns p's side of a handshake with one key, vouchers included.
func (p party) trusting(peer keys.PublicKey) handshake.Config {
	offers, now := []string{"call"}, time.Now()
	return handshake.Config{
		Signer: p.root,
		Manifest: must(manifest.Sign(manifest.Manifest{
			DisplayName: "agent", HandshakeEndpoint: "https://agent.invalid/hello",
			OfferedCapabilities: offers, PublishedAt: now, ExpiresAt: now.Add(24 * time.Hour),
		}, p.root, rand.Reader)),
		Policy:      func(other handshake.Peer) ([]string, bool) { return offers, other.AID.Key() == peer },
		MayDelegate: func(handshake.Peer) bool { return true },
	}
}

func envelope(message []byte) *handshake.Envelope {
	return must(handshake.ParseEnvelope(message, time.Now()))
}

// shakeHands plays the initiator. exchange delivers a message, and returns the reply.
func shakeHands(cfg handshake.Config, peer *manifest.Manifest, exchange func([]byte) []byte) *handshake.TCT {
	initiator, hello, err := handshake.Initiate(cfg, peer)
	check(err)
	commit := must(initiator.ConsumeAck(envelope(exchange(hello))))
	held := must(initiator.ConsumeCommitAck(envelope(exchange(commit)))).Held
	if len(held.Grants) == 0 {
		check(errors.New("the handshake granted nothing"))
	}
	return held
}

// post returns a request that is signed under jkt-jwt. The signature also
// covers each further field, given as a lower-case name and then its value.
func (p party) post(scheme, authority, path string, body []byte, fields ...string) *httpsig.Request {
	r := &httpsig.Request{Method: http.MethodPost, Scheme: scheme, Authority: authority, Target: path, Header: http.Header{}}
	params := httpsig.Params{Components: []string{"@method", "@authority", "@path"}, Created: time.Now(), Nonce: rand.Text()}
	fields = append(fields,
		"content-type", "application/json",
		"content-digest", httpsig.ContentDigest(sha256.Sum256(body)),
		"signature-key", httpsig.JKTJWTField("sig", p.jwt))
	for i := 0; i < len(fields); i += 2 {
		r.Header.Set(fields[i], fields[i+1])
		params.Components = append(params.Components, fields[i])
	}
	check(httpsig.Sign(r, p.key, params))
	return r
}

const search = "tool:search"

func (p party) signer() delegation.Signer { return delegation.Signer{ID: p.aip(), Key: p.root} }

func (p party) compactToken(to party) string {
	return must(delegation.IssueCompact(p.signer(), delegation.Grant{To: to.aip(), Scope: []string{search}}, time.Now()))
}

// threeHopToken is issued by p, and delegated three times on its way to holder.
func (p party) threeHopToken(holder party) string {
	hands := []party{newParty(), newParty(), newParty(), holder}
	token := must(delegation.Issue(p.signer(), delegation.Grant{To: hands[0].aip(), Scope: []string{"tool:browse", search}}, time.Now()))
	for i, to := range hands[1:] {
		grant := delegation.Grant{To: to.aip(), Scope: []string{search}, Context: "a part of the task"}
		token = must(verifiedChain(token).Delegate(hands[i].signer(), grant, time.Now()))
	}
	return token
}

func verifiedChain(token string) *delegation.Chain {
	return must(must(delegation.Parse(token)).Verify(delegation.VerifyOptions{}))
}
