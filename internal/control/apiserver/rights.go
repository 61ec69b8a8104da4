package apiserver

import (
	"context"
	"net"
	"net/http"
	"os"
	"slices"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/peercred"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/capability"
)

// A right is what a local user may do on the socket.
type right int

const (
	none right = iota
	mayCall
	mayAdminister
)

type credentialsKey struct{}

// ConnContext is for [http.Server.ConnContext]. Without it nobody has any right.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	creds, err := peercred.Of(conn)
	if err != nil {
		return ctx
	}
	return context.WithValue(ctx, credentialsKey{}, creds)
}

var ownUID = uint32(os.Geteuid()) //nolint:gosec // a uid is 32 bits

func rightOf(creds peercred.Credentials, socket config.Socket) right {
	switch {
	case creds.UID == ownUID:
		return mayAdminister
	case slices.Contains(socket.Users, config.User(creds.UID)),
		slices.ContainsFunc(creds.Groups, func(g uint32) bool { return slices.Contains(socket.Groups, config.Group(g)) }):
		return mayCall
	}
	return none
}

func requireRight(snapshot *trust.Snapshot, r *http.Request, needed right) error {
	creds, known := r.Context().Value(credentialsKey{}).(peercred.Credentials)
	if !known {
		return fault.Forbidden.Errorf("the kernel did not say who is calling")
	}
	switch held := rightOf(creds, snapshot.Config.Socket); {
	case held == none:
		return fault.Forbidden.Errorf("uid %d may not use this socket", creds.UID)
	case held < needed:
		return fault.Forbidden.Errorf("uid %d may call, but not administer", creds.UID).WithRemedy("Run this as the daemon's user.")
	}
	return nil
}

// issuable returns all that a request may give in a token of our own issuing.
// It fails if the request's user may not call at all.
func issuable(snapshot *trust.Snapshot, r *http.Request) ([]string, error) {
	if requireRight(snapshot, r, mayAdminister) == nil {
		return []string{"*"}, nil
	}
	return snapshot.Config.Socket.IssueScope, requireRight(snapshot, r, mayCall)
}

// mayIssue must be called before any new authority is given out. That includes an upgrade,
// because revoking the compact token would not revoke the upgraded one.
func mayIssue(snapshot *trust.Snapshot, r *http.Request, scope []string) error {
	if limit, err := issuable(snapshot, r); err != nil || !capability.CoversAll(limit, scope) {
		return fault.Forbidden.Errorf("this user may not issue that scope").WithRemedy("List it under `socket.issue_scope`, or run this as the daemon's user.")
	}
	return nil
}
