package redisstore

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// A Server says where a Redis is, and how to log in. The zero value stands for the embedded store.
type Server struct {
	TLS bool
	// Address is host:port, or a comma-separated list of them for Sentinels or a Cluster.
	Address            string
	Username, Password string
	Database           int
	// Master is the name that Sentinels know the server by.
	Master  string
	Cluster bool
}

// errServerURL quotes nothing, since any part of a bad URL may be the password.
var errServerURL = errors.New("write `embedded`, or redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], " +
	"redis+sentinel://HOST,HOST/MASTER or redis+cluster://HOST,HOST, with rediss for TLS; percent-encode the password")

var serverURL = regexp.MustCompile(`^redis(s?)(\+sentinel|\+cluster)?://([^/?#]*@)?([^/?#@]+)(?:/([A-Za-z_][\w.-]*))?(?:/(\d*))?$`)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Server) UnmarshalText(text []byte) error {
	*s = Server{}
	if string(text) == "embedded" {
		return nil
	}
	m := serverURL.FindStringSubmatch(string(text))
	if m == nil {
		return errServerURL
	}
	kind, credentials, hosts, master := m[2], m[3], strings.Split(m[4], ","), m[5]
	database, err := strconv.ParseUint(cmp.Or(m[6], "0"), 10, 16)
	if err != nil || (kind == "+sentinel") != (master != "") || kind == "" && len(hosts) > 1 || kind == "+cluster" && database != 0 {
		return errServerURL
	}
	next, defaultPort := Server{TLS: m[1] != "", Database: int(database), Master: master, Cluster: kind == "+cluster"}, "6379"
	if master != "" {
		defaultPort = "26379"
	}
	for i, host := range hosts {
		u, err := url.Parse("redis://" + credentials + host)
		if err != nil || u.Hostname() == "" {
			return errServerURL
		}
		password, hasPassword := u.User.Password()
		port, err := strconv.ParseUint(cmp.Or(u.Port(), defaultPort), 10, 16)
		if err != nil || port == 0 || u.User != nil && !hasPassword {
			return errServerURL
		}
		next.Username, next.Password = u.User.Username(), password
		hosts[i] = net.JoinHostPort(u.Hostname(), strconv.Itoa(int(port)))
	}
	next.Address = strings.Join(hosts, ",")
	*s = next
	return nil
}

// Check rejects a server that is written as a YAML mapping. The settings parser calls it only for that form.
func (s *Server) Check() error { return errServerURL }

// String leaves out the credentials. It is empty for the embedded store.
func (s Server) String() string {
	scheme, database := "redis", "/"+strconv.Itoa(s.Database)
	if s.TLS {
		scheme = "rediss"
	}
	switch {
	case s.Address == "":
		return ""
	case s.Cluster:
		return scheme + "+cluster://" + s.Address
	case s.Master != "":
		return scheme + "+sentinel://" + s.Address + "/" + s.Master + database
	}
	return scheme + "://" + s.Address + database
}
