package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/config/yamlfile"
)

// A fileReader returns the content of a file that the configuration names, and its path.
type fileReader func(name string) (content []byte, path string, err error)

// resolvePaths makes the paths of commands, sockets and token files relative to dir.
func (c *Config) resolvePaths(dir string) error {
	for i := range c.Routes {
		if err := c.Routes[i].resolveCommand(dir); err != nil {
			return yamlfile.At("routes", err)
		}
	}
	if c.OIDC != nil {
		c.OIDC.resolvePaths(dir)
	}
	if c.Socket.Path != "" {
		c.Socket.Path = resolve(dir, c.Socket.Path)
	}
	if f := c.ForwardAuth; f != nil && f.Socket != "" {
		f.Socket = resolve(dir, f.Socket)
	}
	return nil
}

// readFiles reads the cards, certificates and keys that the configuration names.
// Where that fails, it tries their earlier contents, and notes the failure in Outdated.
func (c *Config) readFiles(dir string, earlier map[string][]byte) error {
	files := fileSet{dir: dir, earlier: earlier, paths: c.Files, contents: map[string][]byte{}}
	for _, readPart := range []func(fileReader) error{
		func(read fileReader) error { return readCards(c.Routes, read) },
		func(read fileReader) error { return c.Attestation.readRoots(c.Signatures.X509Roots, read) },
		func(read fileReader) (err error) {
			c.Certificate, err = c.TLS.readPair(read)
			return yamlfile.At("tls", err)
		},
		func(read fileReader) (err error) { c.Roots, err = readCAs(c.CA, read); return yamlfile.At("ca", err) },
	} {
		err := readPart(files.reader(nil))
		if err != nil && !files.readWithEarlier(readPart) {
			return err
		}
		c.Outdated = cmp.Or(c.Outdated, err)
	}
	c.Files, c.contents = files.paths, files.contents
	return nil
}

// A fileSet reads files relative to dir, and records their paths and contents.
type fileSet struct {
	dir string
	// earlier has the contents that the configuration in force was read from.
	earlier, contents map[string][]byte
	paths             []string
}

// readWithEarlier reports whether a part can be read with the earlier content of
// one file, or else of all. Trying one first keeps a broken file from hiding the
// removal of a CA from another.
func (s *fileSet) readWithEarlier(readPart func(fileReader) error) bool {
	for _, path := range slices.Sorted(maps.Keys(s.earlier)) {
		if readPart(s.reader(map[string][]byte{path: s.earlier[path]})) == nil {
			return true
		}
	}
	return s.earlier != nil && readPart(s.reader(s.earlier)) == nil
}

// reader returns a fileReader that takes a file from known if it is there, and otherwise from the disk.
func (s *fileSet) reader(known map[string][]byte) fileReader {
	return func(name string) (content []byte, path string, err error) {
		path = resolve(s.dir, name)
		if !slices.Contains(s.paths, path) {
			s.paths = append(s.paths, path)
		}
		content, ok := known[path]
		if !ok {
			content, err = textfile.Read(path)
		}
		s.contents[path] = content
		return content, path, err
	}
}

func (t *TLS) readPair(read fileReader) (*tls.Certificate, error) {
	if t.Cert == "" {
		return nil, nil
	}
	cert, _, errCert := read(t.Cert)
	key, _, errKey := read(t.Key)
	pair, err := tls.X509KeyPair(cert, key)
	return &pair, firstOf(errCert, errKey, err)
}

// readCAs returns the system's roots together with those in the named files, or nil if none is named.
func readCAs(names []string, read fileReader) (*x509.CertPool, error) {
	if len(names) == 0 {
		return nil, nil
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	for _, name := range names {
		text, _, err := read(name)
		if err != nil {
			return nil, err
		}
		if !roots.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("%s holds no certificate in PEM form", name)
		}
	}
	return roots, nil
}

func resolve(dir, name string) string {
	if home, err := os.UserHomeDir(); err == nil && len(name) > 1 && name[:2] == "~/" {
		return filepath.Join(home, name[2:])
	}
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(dir, name)
}
