package main

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"unicode"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
)

// An input reads the files and tokens that arguments name. The path "-" stands for stdin,
// which can be read only once.
type input struct{ stdin io.Reader }

// open opens a file, or stdin for "-".
func (in *input) open(path string) (io.ReadCloser, error) {
	if path != "-" {
		return os.Open(path)
	}
	if in.stdin == nil {
		return nil, errors.New("only one argument can come from stdin")
	}
	defer func() { in.stdin = nil }()
	return io.NopCloser(in.stdin), nil
}

// readBytes reads up to limit bytes of a file, or of stdin for "-".
func (in *input) readBytes(path string, limit int64) ([]byte, error) {
	file, err := in.open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit))
}

// readText reads a text file, or stdin for "-", and converts it to UTF-8.
func (in *input) readText(path string) ([]byte, error) {
	if path != "-" {
		return textfile.Read(path)
	}
	data, err := in.readBytes(path, textfile.MaxSize)
	if err != nil {
		return nil, err
	}
	return textfile.Decode(data)
}

// readArgument returns text that is given as itself, as @FILE, or as - for stdin.
func (in *input) readArgument(arg string) (string, error) {
	path, isFile := strings.CutPrefix(arg, "@")
	if !isFile && arg != "-" {
		return arg, nil
	}
	text, err := in.readText(path)
	return string(bytes.TrimSpace(text)), err
}

// quotes may surround a token that was pasted, or that no shell has unquoted.
const quotes = `"'“”‘’`

// readToken reads a token as readArgument does. It removes the line breaks and quotes that an
// editor or a mail program may have added.
func (in *input) readToken(arg string) (string, error) {
	const remedy = "Give the token itself, @FILE, or - for stdin."
	if info, err := os.Stat(arg); err == nil && !info.IsDir() && arg != "-" {
		return "", fault.Usage.Errorf("%s is a file", arg).WithRemedy("Write @%s.", arg)
	}
	if strings.HasSuffix(arg, ".token") && !strings.HasPrefix(arg, "@") && !strings.Contains(arg, "://") {
		return "", fault.Usage.Errorf("%s is neither a token nor a file", arg).WithRemedy(remedy)
	}
	text, err := in.readArgument(arg)
	if err != nil {
		return "", fault.Usage.Errorf("the token cannot be read: %w", err).WithRemedy(remedy)
	}
	text = strings.Trim(strings.Join(strings.Fields(text), ""), quotes)
	switch {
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
