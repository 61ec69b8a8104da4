package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// Who may use a route.
const (
	AccessGranted = "granted" // a caller that holds the route's capability
	AccessOpen    = "open"    // anyone
	AccessTenant  = "tenant"  // an active key of the host's tenant
)

// The protocols whose messages a route can read.
const (
	ProtocolMCP = "mcp"
	ProtocolA2A = "a2a"
)

// A Route is the rule for a path and everything below it.
type Route struct {
	Path       string   `yaml:"path"`
	Methods    []string `yaml:"methods"`
	Capability string   `yaml:"capability" blank:"refuse"`
	Access     string   `yaml:"access" blank:"refuse"`
	Protocol   string   `yaml:"protocol" blank:"refuse"`
	MinTier    string   `yaml:"min_tier" blank:"refuse"`
	// Command is a stdio MCP server, which serves the route in place of the
	// upstream. It runs in Dir, the folder of the configuration file.
	Command []string `yaml:"command"`
	Dir     string   `yaml:"-"`
	// Card names a file to publish in place of the agent's own A2A card, and CardJSON is its content.
	Card     string `yaml:"card"`
	CardJSON []byte `yaml:"-"`
	// UnsafeClientRoots lets an MCP client tell the server which folders to work in.
	UnsafeClientRoots bool `yaml:"unsafe_client_roots"`
	// EncodedSlashes lets %2F through, for an agent that has it in identifiers.
	EncodedSlashes bool `yaml:"encoded_slashes"`

	// AnonymousWrites overrides that of the attribution policy.
	AnonymousWrites string `yaml:"anonymous_writes" blank:"refuse"`
	// Covers is what a signature must cover beyond what its profile asks.
	Covers []string `yaml:"covers"`
	// Tags are those that a tenant's signature may have. Nil accepts any.
	Tags []string `yaml:"tags"`
	// UnsafeUnsignedBody accepts a signature that leaves the body out.
	UnsafeUnsignedBody bool `yaml:"unsafe_unsigned_body"`

	// Cost and Domain are checked against an AIP token's budget and domains. The
	// default Domain is our own host.
	Cost       Cost   `yaml:"cost" blank:"refuse"`
	Domain     string `yaml:"domain" blank:"refuse"`
	RequireAIP bool   `yaml:"require_aip" blank:"refuse"`
}

// Check implements [yamlfile.Checker]. It also fills in the defaults.
func (r *Route) Check() error {
	if r.Path != "/" {
		r.Path = strings.TrimSuffix(r.Path, "/")
	}
	if err := checkPath(r.Path); err != nil {
		return yamlfile.At("path", err)
	}
	for i, method := range r.Methods {
		if !httpguts.ValidHeaderFieldName(method) || method == "*" {
			return yamlfile.At("methods", fmt.Errorf("%.32q is not an HTTP method; leave methods out to allow all", method))
		}
		r.Methods[i] = strings.ToUpper(method)
	}
	if r.Methods != nil && len(r.Methods) == 0 {
		return yamlfile.At("methods", errors.New("the list is empty; leave methods out to allow all"))
	}
	if err := firstOf(
		yamlfile.At("access", oneOf(r.Access, AccessGranted, AccessOpen, AccessTenant)),
		r.checkSignatureRules(),
		r.checkTenancy(),
		yamlfile.At("protocol", oneOf(r.Protocol, ProtocolMCP, ProtocolA2A)),
		yamlfile.At("min_tier", oneOf(r.MinTier, tier.Rising...)),
	); err != nil {
		return err
	}
	if r.Card != "" && r.Protocol != ProtocolA2A {
		return yamlfile.At("card", errors.New("only a route with `protocol: a2a` has a card"))
	}
	if r.UnsafeClientRoots && r.Protocol != ProtocolMCP {
		return yamlfile.At("unsafe_client_roots", errors.New("only a route with `protocol: mcp` reads roots"))
	}
	return firstOf(yamlfile.At("command", r.checkCommand()), yamlfile.At("capability", r.checkCapability()))
}

func (r *Route) checkCommand() error {
	switch {
	case r.Command == nil:
		return nil
	case r.Protocol != ProtocolMCP:
		return errors.New("a command needs `protocol: mcp`")
	}
	return checkArguments(r.Command)
}

// checkArguments refuses a command that was written for a shell.
func checkArguments(command []string) error {
	switch {
	case len(command) == 0 || command[0] == "":
		return errors.New("write the program and its arguments, as [python3, server.py]")
	case strings.Contains(strings.SplitN(filepath.ToSlash(command[0]), "/", 2)[0], " "):
		return errors.New("no shell splits a command: write [python3, server.py], or begin a path that has a space with ./")
	}
	return nil
}

// resolveCommand makes a command run in the configuration's folder. A bare name is looked up in
// PATH.
func (r *Route) resolveCommand(dir string) (err error) {
	if r.Command == nil {
		return nil
	}
	r.Dir, err = filepath.Abs(dir)
	if filepath.Base(r.Command[0]) != r.Command[0] {
		r.Command[0] = resolve(r.Dir, r.Command[0])
	}
	return err
}

// Serves reports whether there is an upstream or a command to deliver calls to.
func (c *Config) Serves() bool {
	return !c.Upstream.Origin.IsZero() || slices.ContainsFunc(c.Routes, func(r Route) bool { return r.Command != nil })
}

func (r *Route) checkCapability() error {
	switch {
	case r.Access == AccessOpen && r.Capability != "":
		return errors.New("an open route asks for no capability")
	case r.Access == AccessOpen, r.Access == AccessTenant:
		return nil
	case r.Capability == capability.Peer:
		return errors.New("every peer holds " + capability.Peer + ", so it opens no route")
	case r.Capability == "" && r.Protocol == ProtocolMCP:
		r.Access = AccessGranted
		return nil // each message says what it needs
	case r.Capability == "":
		r.Capability = capability.Call
	}
	r.Access = AccessGranted
	return capability.Check(r.Capability)
}

// checkRoutes refuses two rules for one request.
func checkRoutes(routes []Route) error {
	type claim struct{ path, method string }
	claimed := map[claim]bool{}
	spelling := map[string]string{}
	for _, r := range routes {
		folded := r.folded()
		if other, ok := spelling[folded]; ok && other != r.Path {
			if FoldPath(other) != FoldPath(r.Path) {
				return fmt.Errorf("%s and %s match the same paths; give the wildcard one name in both", other, r.Path)
			}
			return fmt.Errorf("%s and %s differ only in case, which some agents ignore", other, r.Path)
		}
		spelling[folded] = r.Path
		methods := slices.Compact(slices.Sorted(slices.Values(r.Methods)))
		if len(methods) == 0 {
			methods = []string{""}
		}
		for _, method := range methods {
			if claimed[claim{r.Path, method}] {
				return fmt.Errorf("two routes cover %s", strings.TrimSpace(method+" "+r.Path))
			}
			claimed[claim{r.Path, method}] = true
		}
	}
	return checkOverlaps(routes, spelling)
}

// readCards reads the files that routes name.
func readCards(routes []Route, read fileReader) (err error) {
	for i := range routes {
		if r := &routes[i]; r.Card != "" {
			r.CardJSON, _, err = read(r.Card)
			if err == nil {
				err = strictjson.Check(r.CardJSON, strictjson.MaxDepth)
			}
			if err != nil {
				return yamlfile.At("routes", fmt.Errorf("the card %s: %w", r.Card, err))
			}
		}
	}
	return nil
}
