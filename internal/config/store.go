package config

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// A Store is a Redis server. The zero value stands for the embedded store.
type Store struct {
	TLS                bool
	Address            string
	Username, Password string
	Database           int
}

// errStore quotes nothing, since any part of a bad URL may be the password.
var errStore = errors.New("write `embedded`, or redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], with rediss:// for TLS; percent-encode the password")

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Store) UnmarshalText(text []byte) error {
	if *s = (Store{}); string(text) == "embedded" {
		return nil
	}
	u, err := url.Parse(string(text))
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Hostname() == "" || strings.ContainsAny(string(text), "?#") {
		return errStore
	}
	password, hasPassword := u.User.Password()
	port, errPort := strconv.ParseUint(cmp.Or(u.Port(), "6379"), 10, 16)
	database, errDatabase := strconv.ParseUint(cmp.Or(strings.TrimPrefix(u.Path, "/"), "0"), 10, 16)
	if errPort != nil || port == 0 || errDatabase != nil || u.User != nil && !hasPassword {
		return errStore
	}
	address := net.JoinHostPort(u.Hostname(), strconv.Itoa(int(port)))
	*s = Store{u.Scheme == "rediss", address, u.User.Username(), password, int(database)}
	return nil
}

// Check implements [yamlfile.Checker], which a mapping alone reaches.
func (s *Store) Check() error { return errStore }

// String leaves out the credentials. It is empty for the embedded store.
func (s Store) String() string {
	scheme := "redis://"
	if s.Address == "" {
		return ""
	} else if s.TLS {
		scheme = "rediss://"
	}
	return scheme + s.Address + "/" + strconv.Itoa(s.Database)
}
