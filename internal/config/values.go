package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A Duration is written as 90s or 5m.
type Duration time.Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(strings.ReplaceAll(string(text), " ", ""))
	if err != nil || parsed < 0 {
		return fmt.Errorf("%.32q is not a duration such as 90s or 5m", text)
	}
	*d = Duration(parsed)
	return nil
}

// Short returns d as a person would write it: 24h, and not 24h0m0s.
func (d Duration) Short() string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(time.Duration(d).String())
}

func (d Duration) checkRange(least, most time.Duration) error {
	if time.Duration(d) >= least && time.Duration(d) <= most {
		return nil
	}
	return fmt.Errorf("choose between %s and %s", Duration(least).Short(), Duration(most).Short())
}

// A Size is a number of bytes, written as 1048576, 512KiB, 64MiB or 1GiB.
type Size int64

var sizeForm = regexp.MustCompile(`^([1-9][0-9]{0,11}) ?(KiB|MiB|GiB)?$`)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Size) UnmarshalText(text []byte) error {
	m := sizeForm.FindStringSubmatch(string(text))
	if m == nil {
		return fmt.Errorf("%.32q is not a size such as 512KiB, 64MiB or 1GiB", text)
	}
	n, _ := strconv.ParseInt(m[1], 10, 64)
	shift := 10 * slices.Index([]string{"", "KiB", "MiB", "GiB"}, m[2])
	if n > 1<<40>>shift {
		return errors.New("a size is at most 1024GiB")
	}
	*s = Size(n << shift)
	return nil
}

// A Cost is written in dollars, such as 0.25. A part of a cent counts as a whole one.
type Cost delegation.USD

// UnmarshalText implements [encoding.TextUnmarshaler].
func (c *Cost) UnmarshalText(text []byte) error {
	cents, err := delegation.ParseUSD(string(text))
	if err != nil {
		return fmt.Errorf("%.32q is not an amount of dollars such as 0.25", text)
	}
	if _, fraction, _ := strings.Cut(string(text), "."); len(strings.TrimRight(fraction, "0")) > 2 {
		cents++
	}
	*c = Cost(cents)
	return nil
}

func normalizeHosts(hosts []string, spell func(origin.Origin) string) error {
	for i, host := range hosts {
		o, err := origin.New("https", host)
		if err != nil {
			return err
		}
		hosts[i] = spell(o)
	}
	return nil
}

// An Upstream is where the agent listens.
type Upstream struct {
	// Origin is also the Host that the agent is sent.
	Origin origin.Origin
	// Prefix goes before the path of every call.
	Prefix string
	// Socket is the path of a Unix socket to dial in place of Origin.
	Socket string
}

// UnmarshalText reads an http, https or unix URL.
func (u *Upstream) UnmarshalText(text []byte) error {
	if path, ok := strings.CutPrefix(string(text), "unix://"); ok && path != "" {
		// The MCP SDKs refuse a Host that is not local or that has no port.
		*u = Upstream{Origin: origin.Origin{Scheme: "http", Authority: "localhost:80"}, Socket: path}
		return nil
	}
	o, path, err := origin.Split(strings.TrimSpace(string(text)))
	if err != nil {
		return fmt.Errorf("%w; for example http://127.0.0.1:8080, or unix:///run/agent.sock", err)
	}
	if strings.ContainsAny(path, "? ") || strings.Contains(path, "//") {
		return errors.New("the upstream's path cannot hold a query, a space or a doubled slash")
	}
	*u = Upstream{Origin: o, Prefix: strings.TrimSuffix(path, "/")}
	return nil
}

func (u Upstream) String() string {
	switch {
	case u.Socket != "":
		return "unix://" + u.Socket
	case u.Origin.IsZero():
		return ""
	}
	return u.Origin.String() + u.Prefix
}

// trimPasted removes the spaces, quotes and padding that may surround a pasted key.
func trimPasted(text string) string {
	return strings.TrimRight(strings.Trim(text, " \t\r\n\u00a0\"'“”‘’`"), "=")
}

// oneOf allows the empty string, which stands for the default.
func oneOf(value string, allowed ...string) error {
	if value == "" || slices.Contains(allowed, value) {
		return nil
	}
	return fmt.Errorf("%.32q is not one of: %s", value, strings.Join(allowed, ", "))
}

func firstOf(errs ...error) error { return cmp.Or(errs...) }

// A Switch is written `on` or `off`, and is on unless it is written.
type Switch struct{ Off bool }

// UnmarshalText also reads true and false, because YAML tools rewrite on and off as those.
func (s *Switch) UnmarshalText(text []byte) error {
	word := strings.ToLower(string(text))
	s.Off = word == "off" || word == "false"
	if word == "true" || s.Off {
		return nil
	}
	return oneOf(word, "on", "off")
}
