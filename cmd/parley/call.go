package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/control/forward"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

type callFlags struct {
	method, data string
	token        string
	delegation   string
	hasData      bool
	headers      []string
	include      bool
}

func callCommand(in *input, out *output, loc *locator) *cobra.Command {
	var f callFlags
	cmd := &cobra.Command{
		Use:   "call TARGET",
		Short: "Call a peer, or make a signed request to a service",
		Long: `Call a peer as NAME/path?query, or make a signed request to a URL. The reply's
body goes to stdout as it arrives. The exit status is 1 unless the status is
2xx. Redirects are not followed.`,
		Example: `  parley call 'bob/search?q=owls'
  parley call bob/notes -d '{"text": "hello"}'
  parley call -i -X PUT -H 'Content-Type: image/png' -d @owl.png bob/files/owl.png
  parley call carol/search --token @dave.token
  parley call https://api.example/data`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			f.hasData = cmd.Flags().Changed("data")
			if cmd.Flags().Changed("token") {
				if f.token, err = in.readToken(f.token); err != nil {
					return err
				}
			}
			if cmd.Flags().Changed("delegation") {
				if f.delegation, err = in.readToken(f.delegation); err != nil {
					return err
				}
			}
			req, err := newRequest(cmd.Context(), in, args[0], f)
			if err != nil {
				return usage(cmd, "%w", err)
			}
			return send(out, loc, req, f.include)
		},
	}
	cmd.Flags().StringVarP(&f.method, "request", "X", "", "the `METHOD` (default GET, or POST with --data)")
	cmd.Flags().StringArrayVarP(&f.headers, "header", "H", nil, "a `HEADER`, as 'Name: value'; repeat for more")
	cmd.Flags().StringVarP(&f.data, "data", "d", "", "the body: `DATA`, @FILE, or @- for stdin; JSON is labelled as such")
	cmd.Flags().StringVar(&f.token, "token", "", "call on the authority of an AIP `TOKEN`: itself, @FILE, - for stdin, or a URL from \"token publish\"")
	cmd.Flags().StringVar(&f.delegation, "delegation", "", "call on a `DELEGATION` from \"tct delegate\": itself, @FILE, or - for stdin")
	cmd.MarkFlagsMutuallyExclusive("token", "delegation")
	cmd.Flags().BoolVarP(&f.include, "include", "i", false, "print the reply's status and headers too")
	return cmd
}

// send makes a call through the daemon, and prints the reply. include adds its status and headers.
func send(out *output, loc *locator, req *http.Request, include bool) error {
	client, err := loc.client(startingWait)
	if err != nil {
		return err
	}
	resp, err := client.RoundTrip(req)
	if _, coded := errors.AsType[*localapi.Error](err); coded {
		return err
	} else if err != nil {
		return fault.ConnectionLost.Errorf("%w", err)
	}
	defer resp.Body.Close()
	if warning := resp.Header.Get(field.AttributionWarning); warning != "" {
		out.notef("parley: the server warns: %.256q", warning)
	}
	refusal := localapi.ResponseError(resp)
	if include {
		out.linef("%s %s", resp.Proto, resp.Status)
		for _, name := range slices.Sorted(maps.Keys(resp.Header)) {
			for _, value := range resp.Header[name] {
				out.linef("%s: %s", name, value)
			}
		}
		out.linef("")
	}
	if _, err := io.Copy(out.stdout, resp.Body); err != nil {
		return fault.ConnectionLost.Errorf("the reply broke off: %w", err).WithRemedy("`parley log`, on either side, shows whether trust was withdrawn.")
	}
	if refusal != nil {
		refusal.Detail = cmp.Or(refusal.Detail, fault.Code(refusal.Code).Outcome(req.URL.Host))
		return refusal
	}
	if resp.StatusCode/100 != 2 {
		return fault.StatusNotOK.Errorf("%s answered %s", req.URL.Host, resp.Status)
	}
	return nil
}

func newRequest(ctx context.Context, in *input, target string, f callFlags) (*http.Request, error) {
	to, path, err := splitTarget(target)
	if err != nil {
		return nil, err
	}
	method := http.MethodGet
	var body []byte
	if f.hasData {
		method = http.MethodPost
		if body, err = in.readData(f.data); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, strings.ToUpper(cmp.Or(f.method, method)), to.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.URL = to.URL(path)
	for _, line := range f.headers {
		name, value, ok := strings.Cut(line, ":")
		value = strings.TrimSpace(value)
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, errors.New("a header is written 'Name: value'")
		}
		req.Header.Add(name, value)
	}
	if start := bytes.TrimSpace(body); req.Header["Content-Type"] == nil && json.Valid(start) && (start[0] == '{' || start[0] == '[') {
		req.Header.Set("Content-Type", "application/json")
	}
	if f.token != "" {
		req.Header.Set(field.Token, f.token)
	}
	if f.delegation != "" {
		req.Header.Set(field.DelegationToken, f.delegation)
	}
	if req.Header["User-Agent"] == nil {
		req.Header.Set("User-Agent", "parley")
	}
	return req, nil
}

// splitTarget returns the origin and path of NAME/path or of a URL. A host with no dot or port is a
// peer's name, as on the daemon's socket.
func splitTarget(target string) (origin.Origin, string, error) {
	if end := strings.IndexAny(target+"/", "/?"); !strings.HasPrefix(target[end:], "//") || !strings.HasSuffix(target[:end], ":") {
		scheme := "http://"
		if strings.ContainsAny(target[:end], ".:") {
			scheme = "https://"
		}
		target = scheme + target
	}
	to, path, err := origin.Split(strings.ReplaceAll(target, " ", "%20"))
	if err == nil && strings.HasPrefix(path, "//") {
		err = errors.New("a path begins with one slash")
	}
	return to, path, err
}

func (in *input) readData(data string) ([]byte, error) {
	path, isFile := strings.CutPrefix(data, "@")
	if !isFile {
		return []byte(data), nil
	}
	return in.readBytes(path, math.MaxInt64)
}

func forwardCommand(out *output, loc *locator) *cobra.Command {
	var listen string
	cmd := &cobra.Command{
		Use:   "forward NAME",
		Short: "Reach a peer through a loopback URL",
		Long: `Print a loopback URL for one peer, and serve it until interrupted. It is for
clients that cannot use a Unix socket.

The URL is a secret: whoever knows it calls that peer as this agent. A request
with a foreign Host, or with any Origin, is refused.`,
		Example: "  parley forward bob --listen 127.0.0.1:9000",
		Args:    arguments(1, 1),
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, args []string) error {
			return serveForward(cmd.Context(), out, client, args[0], listen)
		}),
	}
	cmd.Flags().StringVar(&listen, "listen", "127.0.0.1:0", "the loopback `ADDR`; port 0 picks a free one")
	return cmd
}

func serveForward(ctx context.Context, out *output, client *localapi.Client, name, address string) error {
	listener, handler, err := forward.Listen(address, name, client)
	if err != nil {
		return err
	}
	defer listener.Close()
	peers, err := client.Peers(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(peers, func(p localapi.Peer) bool { return p.Name == name }) {
		return fault.NoSuchPeer.Errorf("no peer is named %.64q", name)
	}
	if err := out.print(map[string]string{"url": handler.URL()}, func() { out.linef("%s", handler.URL()) }); err != nil {
		return err
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, MaxHeaderBytes: 64 << 10}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
