package config

import (
	"fmt"
	"io/fs"
	"os/user"
	"strconv"
)

// Socket says where the agent's socket is, and who besides the daemon's own
// user may call through it.
type Socket struct {
	Path   string  `yaml:"path"`
	Mode   Mode    `yaml:"mode"`
	Group  *Group  `yaml:"group"`
	Users  []User  `yaml:"users"`
	Groups []Group `yaml:"groups"`
	// IssueScope is all that those users may give in a token of their own issuing.
	IssueScope []string `yaml:"issue_scope"`
}

// FileMode returns the socket's permissions. They decide who can connect; what
// a connection may do is decided by its user.
func (s Socket) FileMode() fs.FileMode {
	switch {
	case s.Mode != 0:
		return fs.FileMode(s.Mode)
	case s.Group != nil:
		return 0o660
	case len(s.Users)+len(s.Groups) > 0:
		return 0o666
	}
	return 0o600
}

// A Mode is permission bits, written in octal.
type Mode uint32

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *Mode) UnmarshalText(text []byte) error {
	bits, err := strconv.ParseUint(string(text), 8, 9)
	if err != nil || bits&0o600 != 0o600 {
		return fmt.Errorf("%.16q is not a mode such as 0660", text)
	}
	*m = Mode(bits)
	return nil
}

// A User is a uid, written as a number or a name.
type User uint32

// UnmarshalText implements [encoding.TextUnmarshaler].
func (u *User) UnmarshalText(text []byte) error {
	number := string(text)
	if found, err := user.Lookup(number); err == nil {
		number = found.Uid
	}
	return parseID((*uint32)(u), number, "user")
}

// A Group is a gid, written as a number or a name.
type Group uint32

// UnmarshalText implements [encoding.TextUnmarshaler].
func (g *Group) UnmarshalText(text []byte) error {
	number := string(text)
	if found, err := user.LookupGroup(number); err == nil {
		number = found.Gid
	}
	return parseID((*uint32)(g), number, "group")
}

func parseID(id *uint32, number, kind string) error {
	n, err := strconv.ParseUint(number, 10, 32)
	if err != nil {
		return fmt.Errorf("this machine has no %s %.32q; give its number", kind, number)
	}
	*id = uint32(n)
	return nil
}
