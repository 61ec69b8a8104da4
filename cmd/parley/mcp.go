package main

import (
	"errors"
	"net/http"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/control/mcpconnect"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

func mcpCommand(in *input, out *output, loc *locator) *cobra.Command {
	var token string
	connect := &cobra.Command{
		Use:   "connect NAME[/path]",
		Short: "Join a stdio MCP client to a peer's server",
		Long: `Speak MCP on stdin and stdout, and pass each message to a peer's Streamable
HTTP server. The default path is /mcp. It is for the settings file of a client
that can only start programs, such as a desktop assistant or an editor.

A call that fails is answered with a JSON-RPC error, whose message begins with
parley's code.`,
		Example: "  parley mcp connect bob\n  parley mcp connect carol/tools/mcp --token @dave.token",
		Args:    arguments(1, 1),
		PreRunE: noEmptyFlags,
		RunE:    func(cmd *cobra.Command, args []string) error { return connectMCP(in, out, loc, cmd, args[0], token) },
	}
	connect.Flags().StringVar(&token, "token", "", "call on the authority of an AIP `TOKEN`: itself, or @FILE, which is read for each call")
	return group("mcp", "Use a peer's MCP server", connect)
}

func connectMCP(in *input, out *output, loc *locator, cmd *cobra.Command, target, token string) error {
	if !strings.Contains(target, "/") {
		target += "/mcp"
	}
	to, path, err := splitTarget(target)
	if err != nil {
		return usage(cmd, "%w", err)
	}
	if token == "-" || token == "@-" {
		return usage(cmd, "stdin carries MCP, so it cannot carry the token")
	}
	client, err := loc.client(startingWait)
	if err != nil {
		return err
	}
	// A client that closes our stdout must not kill us before its session is ended.
	signal.Ignore(syscall.SIGPIPE)
	return mcpconnect.Connect(cmd.Context(), mcpconnect.Remote{
		URL: to.URL(path), Transport: tokenTransport{in, client, token},
		Warn: func(err error) { out.notef("parley: %v", err) },
	}, in.stdin, out.stdout)
}

// A tokenTransport reads its token anew for each call, since a client may run
// for longer than a token lasts.
type tokenTransport struct {
	in     *input
	socket *localapi.Client
	token  string
}

func (t tokenTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if t.token != "" {
		token, err := t.in.readToken(t.token)
		if err != nil {
			return nil, err
		}
		req = req.Clone(req.Context())
		req.Header.Set(field.Token, token)
	}
	resp, err := t.socket.RoundTrip(req)
	if refusal, ok := errors.AsType[*localapi.Error](err); ok {
		return nil, fault.Code(refusal.Code).Errorf("%s", refusal.Detail)
	}
	return resp, err
}
