package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/parley-agents/parley/localapi"
)

// A pair is two proxies. A call enters the near one by a Unix socket, crosses
// to the far one under TLS, and goes on to the agent over loopback.
type pair struct {
	name, socket string
	near, far    process
}

func (p pair) cpu() time.Duration { return p.near.cpu() + p.far.cpu() }

// memory returns that of the larger of the two.
func (p pair) memory(field string) float64 { return max(p.near.memory(field), p.far.memory(field)) }

// A daemon is a running parley.
type daemon struct {
	process
	localapi.Status
	home string
	stop func()
}

func (d daemon) socket() string { return filepath.Join(d.home, "parley.sock") }

// sidecars runs the parley binary in a workspace.
type sidecars struct {
	in     *workspace
	binary string
}

func (s sidecars) command(home string, args ...string) *exec.Cmd {
	cmd := s.in.command(s.binary, args...)
	cmd.Env = append(os.Environ(), "PARLEY_HOME="+home, "PARLEY_SOCKET=")
	return cmd
}

// cli runs a parley command that must succeed, and returns what it printed.
func (s sidecars) cli(home string, args ...string) string {
	var stderr strings.Builder
	cmd := s.command(home, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		check(fmt.Errorf("parley %s: %w: %s", args[0], err, &stderr))
	}
	return strings.TrimSpace(string(out))
}

// launch starts parley with its defaults, but for the flags, and does not wait.
func (s sidecars) launch(name, listen string, flags ...string) daemon {
	cmd := s.command(s.in.path(name), append([]string{"run", "--name", name, "--listen", listen}, flags...)...)
	exited := s.in.start(cmd)
	return daemon{process: process(cmd.Process.Pid), home: s.in.path(name), stop: func() {
		check(cmd.Cancel())
		<-exited
	}}
}

// daemon starts parley on a free port, and waits for it.
func (s sidecars) daemon(name string, flags ...string) daemon {
	d := s.launch(name, "127.0.0.1:0", flags...)
	check(json.Unmarshal([]byte(s.cli(d.home, "status", "--wait", waitLimit.String(), "--json")), &d.Status))
	return d
}

func (s sidecars) pin(at, peer daemon, flags ...string) {
	s.cli(at.home, append(strings.Fields(s.cli(peer.home, "id"))[1:], flags...)...)
}

// pinnedDaemons starts two daemons that have pinned each other. They have no open route, so a call
// reaches the agent only if it is signed and is not a replay.
func (s sidecars) pinnedDaemons(agent string) (alice, bob daemon) {
	alice, bob = s.daemon("alice"), s.daemon("bob", "--upstream", "http://"+agent)
	s.pin(alice, bob)
	s.pin(bob, alice, "--allow", "call")
	return alice, bob
}

func (s sidecars) parleyPair(agent string) pair {
	alice, bob := s.pinnedDaemons(agent)
	return pair{ours, alice.socket(), alice.process, bob.process}
}

// certificate writes a file with a key and its self-signed certificate for localhost.
func (r *rig) certificate(name string) string {
	public, private, err := ed25519.GenerateKey(nil)
	check(err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{"localhost"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
	}
	return r.write(name+".pem", slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))}),
	))
}

// barePairs starts two Go proxies for each version of HTTP between them.
func (r *rig) barePairs(agent string) (pairs []pair) {
	certificate := r.certificate("bare")
	for _, version := range []string{"1.1", "2"} {
		address, far := r.spawn("far", agent, certificate)
		socket, near := r.spawn("near", address, certificate, r.path("bare"+version), version)
		pairs = append(pairs, pair{"bare Go proxies, HTTP/" + version, socket, near, far})
	}
	return pairs
}

func serveNear(args []string) {
	far, certificate, socket, version := args[0], args[1], args[2], args[3]
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost", MinVersion: tls.VersionTLS13},
		Protocols:       new(http.Protocols),
	}
	transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(must(os.ReadFile(certificate)))
	transport.Protocols.SetHTTP1(version == "1.1")
	transport.Protocols.SetHTTP2(version == "2")
	check(bareProxy(&url.URL{Scheme: "https", Host: far}, transport).Serve(listen("unix", socket)))
}

func serveFar(args []string) {
	agent, certificate := args[0], args[1]
	check(bareProxy(&url.URL{Scheme: "http", Host: agent}, &http.Transport{}).ServeTLS(listen("tcp", "127.0.0.1:0"), certificate, certificate))
}

func bareProxy(to *url.URL, transport *http.Transport) *http.Server {
	transport.MaxIdleConnsPerHost, transport.DisableCompression = 1024, true
	return &http.Server{Handler: &httputil.ReverseProxy{ //nolint:gosec // a time limit would be work that a bare proxy need not do
		Rewrite:    func(r *httputil.ProxyRequest) { r.SetURL(to) },
		Transport:  transport,
		BufferPool: &bufferPool{sync.Pool{New: func() any { return new(buffer) }}},
	}}
}

type (
	buffer     [64 << 10]byte
	bufferPool struct{ pool sync.Pool }
)

func (p *bufferPool) Get() []byte  { return p.pool.Get().(*buffer)[:] }
func (p *bufferPool) Put(b []byte) { p.pool.Put((*buffer)(b)) }

// Both ends use the cipher that Go chooses, and keep no log.
const (
	nginxConfig = `daemon off; worker_processes auto; pid %[1]s.pid; error_log stderr;
events { worker_connections 1024; }
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	keepalive_requests 100000000;
	proxy_http_version 1.1;
	proxy_set_header Connection "";
	upstream next { server %[2]s; keepalive 128; keepalive_requests 100000000; }
	server { %[3]s }
}`
	nginxNear = `listen unix:%[1]s;
	proxy_ssl_certificate %[2]s; proxy_ssl_certificate_key %[2]s;
	proxy_ssl_verify on; proxy_ssl_trusted_certificate %[3]s; proxy_ssl_name localhost;
	proxy_ssl_protocols TLSv1.3;
	location / { proxy_pass https://next; }`
	nginxFar = `listen %[1]s ssl reuseport;
	ssl_certificate %[2]s; ssl_certificate_key %[2]s;
	ssl_verify_client on; ssl_client_certificate %[3]s;
	ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
	location / { proxy_pass http://next; }`
)

func (r *rig) nginxPair(agent string) pair {
	start := func(name, next, server string) process {
		config := r.write(name+".conf", fmt.Appendf(nil, nginxConfig, name, next, server))
		cmd := r.command("nginx", "-e", "stderr", "-p", r.dir, "-c", config)
		r.start(cmd)
		return process(cmd.Process.Pid)
	}
	socket, address, nearKey, farKey := r.path("nginx"), freeAddress(), r.certificate("near"), r.certificate("far")
	far := start("far", agent, fmt.Sprintf(nginxFar, address, farKey, nearKey))
	near := start("near", address, fmt.Sprintf(nginxNear, socket, nearKey, farKey))
	r.awaitListener("tcp", address)
	r.awaitListener("unix", socket)
	return pair{"nginx, mutual TLS", socket, near, far}
}
