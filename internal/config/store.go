package config

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// A Store is a Redis server. The zero value stands for the embedded store.
type Store struct {
	TLS bool
	// Address has commas between the hosts of Sentinels or of a Cluster.
	Address            string
	Username, Password string
	Database           int
	// Master is the name that Sentinels know the server by.
	Master  string
	Cluster bool
}

// errStore quotes nothing, since any part of a bad URL may be the password.
var errStore = errors.New("write `embedded`, or redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], " +
	"redis+sentinel://HOST,HOST/MASTER or redis+cluster://HOST,HOST, with rediss for TLS; percent-encode the password")

var storeForm = regexp.MustCompile(`^redis(s?)(\+sentinel|\+cluster)?://([^/?#]*@)?([^/?#@]+)(?:/([A-Za-z_][\w.-]*))?(?:/(\d*))?$`)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Store) UnmarshalText(text []byte) error {
	if *s = (Store{}); string(text) == "embedded" {
		return nil
	}
	m := storeForm.FindStringSubmatch(string(text))
	if m == nil {
		return errStore
	}
	kind, credentials, hosts, master := m[2], m[3], strings.Split(m[4], ","), m[5]
	database, err := strconv.ParseUint(cmp.Or(m[6], "0"), 10, 16)
	if err != nil || (kind == "+sentinel") != (master != "") || kind == "" && len(hosts) > 1 || kind == "+cluster" && database != 0 {
		return errStore
	}
	next, defaultPort := Store{TLS: m[1] != "", Database: int(database), Master: master, Cluster: kind == "+cluster"}, "6379"
	if master != "" {
		defaultPort = "26379"
	}
	for i, host := range hosts {
		u, err := url.Parse("redis://" + credentials + host)
		if err != nil || u.Hostname() == "" {
			return errStore
		}
		password, hasPassword := u.User.Password()
		port, err := strconv.ParseUint(cmp.Or(u.Port(), defaultPort), 10, 16)
		if err != nil || port == 0 || u.User != nil && !hasPassword {
			return errStore
		}
		next.Username, next.Password = u.User.Username(), password
		hosts[i] = net.JoinHostPort(u.Hostname(), strconv.Itoa(int(port)))
	}
	next.Address = strings.Join(hosts, ",")
	*s = next
	return nil
}

// Check implements [yamlfile.Checker], which a mapping alone reaches.
func (s *Store) Check() error { return errStore }

// String leaves out the credentials. It is empty for the embedded store.
func (s Store) String() string {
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
