package main

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
)

// usage is a mistake on a command's line.
func usage(cmd *cobra.Command, format string, args ...any) error {
	return fault.Usage.Errorf(format, args...).WithRemedy("See `%s --help`.", cmd.CommandPath())
}

// noEmptyFlags keeps an unset shell variable from leaving a limit out.
func noEmptyFlags(cmd *cobra.Command, _ []string) (err error) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if cmd.InheritedFlags().Lookup(f.Name) == nil && strings.Trim(f.Value.String(), `[]" `) == "" {
			err = usage(cmd, "--%s is empty", f.Name)
		}
	})
	return err
}

// warnOfEmptyPaths points out a path that an unset shell variable has left empty.
// The default applies then, and it may lack the guards that the user expects.
func (c *cli) warnOfEmptyPaths(cmd *cobra.Command) {
	for _, name := range []string{"config", "home"} {
		if f := cmd.Flags().Lookup(name); f != nil && f.Changed && f.Value.String() == "" {
			c.notef("parley: warning: --%s is empty, so its default applies", name)
		}
	}
}

// seconds returns a duration flag, or nil if it was not given.
func seconds(cmd *cobra.Command, name string, least time.Duration) (*int64, error) {
	d, err := cmd.Flags().GetDuration(name)
	if err != nil || !cmd.Flags().Changed(name) {
		return nil, err
	}
	if d < least {
		return nil, usage(cmd, "--%s is at least %s", name, least)
	}
	return new(int64(d / time.Second)), nil
}

// open opens a file, or stdin for "-".
func (c *cli) open(path string) (io.ReadCloser, error) {
	if path != "-" {
		return os.Open(path)
	}
	if c.stdin == nil {
		return nil, errors.New("only one argument can come from stdin")
	}
	defer func() { c.stdin = nil }()
	return io.NopCloser(c.stdin), nil
}

// readText reads a file, or stdin for "-".
func (c *cli) readText(path string) ([]byte, error) {
	if path != "-" {
		return textfile.Read(path)
	}
	stdin, err := c.open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(stdin, textfile.MaxSize))
	if err != nil {
		return nil, err
	}
	return textfile.Decode(data)
}

// readArgument returns text that is given as itself, as @FILE, or as - for stdin.
func (c *cli) readArgument(arg string) (string, error) {
	path, isFile := strings.CutPrefix(arg, "@")
	if !isFile && arg != "-" {
		return arg, nil
	}
	text, err := c.readText(path)
	return string(bytes.TrimSpace(text)), err
}

// quotes come along with a paste, or stay when no shell reads the line.
const quotes = `"'“”‘’`

// readToken mends a token that an editor or a mail program has folded or quoted.
func (c *cli) readToken(arg string) (string, error) {
	const remedy = "Give the token itself, @FILE, or - for stdin."
	if info, err := os.Stat(arg); err == nil && !info.IsDir() && arg != "-" {
		return "", fault.Usage.Errorf("%s is a file", arg).WithRemedy("Write @%s.", arg)
	}
	if strings.HasSuffix(arg, ".token") && !strings.HasPrefix(arg, "@") && !strings.Contains(arg, "://") {
		return "", fault.Usage.Errorf("%s is neither a token nor a file", arg).WithRemedy(remedy)
	}
	text, err := c.readArgument(arg)
	if err != nil {
		return "", fault.Usage.Errorf("the token cannot be read: %w", err).WithRemedy(remedy)
	}
	switch text = strings.Trim(strings.Join(strings.Fields(text), ""), quotes); {
	case strings.HasPrefix(text, "{"):
		return "", fault.AIPTokenMalformed.Errorf("this is JSON, not a token").WithRemedy("Give its `token` member, or make the token without --json.")
	case text == "":
		return "", fault.AIPTokenMissing.Errorf("the token is empty").WithRemedy(remedy)
	case len(text) > delegation.MaxSize:
		return "", fault.AIPTokenMalformed.Errorf("the token is over the limit of %d bytes", delegation.MaxSize).WithRemedy(remedy)
	case strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r >= unicode.MaxASCII }):
		return "", fault.AIPTokenMalformed.Errorf("a token is printable ASCII").WithRemedy(remedy)
	}
	return text, nil
}
