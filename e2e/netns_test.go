package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

// A netns is a network namespace with no way out. It has no name, so it goes
// with the processes in it, and no command here runs in the machine's own.
type netns struct {
	t   testing.TB
	pid string
}

func newNetns(t testing.TB) netns {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has network namespaces")
	}
	for _, tool := range []string{"unshare", "nsenter", "ip", "nft"} {
		testenv.Program(t, tool)
	}
	probe := "ip link add name va type veth peer name vb && ip link add name sw type bridge && " +
		"nft 'add table ip n; add chain ip n c { type nat hook postrouting priority 100; }; add rule ip n c masquerade'"
	if out, err := exec.Command("unshare", "-n", "sh", "-c", probe).CombinedOutput(); err != nil {
		t.Skipf("NOT SHOWN: NATs, hole punching, blocked UDP, partitions and mDNS, for want of a namespace that masquerades: %s", out)
	}
	// cat ends with its input, so also if the test is killed.
	holder := exec.Command("unshare", "-n", "sh", "-c", "echo; exec cat")
	in, out := must(holder.StdinPipe()), must(holder.StdoutPipe())
	require.NoError(t, holder.Start())
	t.Cleanup(func() {
		in.Close()
		_ = holder.Wait()
	})
	must(out.Read(make([]byte, 1)))
	n := netns{t, strconv.Itoa(holder.Process.Pid)}
	n.sh("ip link set lo up")
	return n
}

func (n netns) sh(format string, args ...any) {
	n.t.Helper()
	out, err := exec.Command("nsenter", "-t", n.pid, "-n", "sh", "-ec", fmt.Sprintf(format, args...)).CombinedOutput()
	require.NoError(n.t, err, "%s", out)
}

// newSwitch returns a namespace that is one Ethernet.
func newSwitch(t testing.TB) netns {
	n := newNetns(t)
	n.sh("ip link add name sw type bridge mcast_snooping 0; ip link set dev sw up")
	return n
}

// plug returns a machine on a switch, whose interface is eth.
func (n netns) plug(prefix string) netns {
	machine := newNetns(n.t)
	n.sh("ip link add name p%s type veth peer name eth netns %[1]s; ip link set p%[1]s master sw up", machine.pid)
	machine.sh("ip addr add %s dev eth; ip link set eth up", prefix)
	return machine
}

// behindNAT makes a router of n, and returns the machine behind it. Like any
// home router it takes nothing in that was not asked for. Every such network
// has the same addresses.
func (n netns) behindNAT(masquerade string) netns {
	machine := newNetns(n.t)
	n.sh(`ip link add name lan type veth peer name eth netns %s; ip addr add 192.168.1.1/24 dev lan; ip link set lan up
		echo 1 >/proc/sys/net/ipv4/ip_forward
		nft 'add table ip t
			add chain ip t out { type nat hook postrouting priority 100; }; add rule ip t out oifname eth %s
			add chain ip t in { type filter hook input priority 0; }; add rule ip t in iifname eth drop
			add chain ip t through { type filter hook forward priority 0; }; add rule ip t through iifname eth ct state new drop'`,
		machine.pid, masquerade)
	machine.sh("ip addr add 192.168.1.2/24 dev eth; ip link set eth up; ip route add default via 192.168.1.1")
	return machine
}

func (n netns) drop(match string) { n.sh("nft 'insert rule ip t through %s drop'", match) }

func (n netns) dropNothing() {
	n.sh("nft 'flush chain ip t through; add rule ip t through iifname eth ct state new drop'")
}

func (n netns) sidecar(name string) *sidecar.Sidecar {
	s := sidecar.New(n.t, name)
	s.Under = []string{"nsenter", "-t", n.pid, "-n"}
	s.OK("init", "--name", name)
	return s
}

// onSocket serves on a Unix socket, which every namespace can reach.
func onSocket(t testing.TB, handler http.Handler) (upstream string) {
	path := filepath.Join(sidecar.TempDir(t), "agent")
	listener, server := must(net.Listen("unix", path)), &http.Server{Handler: handler, ReadHeaderTimeout: patience}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return "unix://" + path
}

// runRelay returns the section that agents need, and a way to kill the relay.
func runRelay(t testing.TB, s *sidecar.Sidecar, flags ...string) (p2p string, kill func()) {
	cmd := s.Command(append([]string{"relay", "--json"}, flags...)...)
	out := must(cmd.StdoutPipe())
	require.NoError(t, cmd.Start())
	kill = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	t.Cleanup(kill)
	var printed struct{ Relays []string }
	require.NoError(t, json.NewDecoder(bufio.NewReader(out)).Decode(&printed))
	require.NotEmpty(t, printed.Relays)
	return "relays: [" + strings.Join(printed.Relays, ", ") + "]", kill
}

func pathTo(s *sidecar.Sidecar, peer string) string {
	var ping localapi.Ping
	s.JSON(&ping, "ping", peer)
	return ping.Path
}
