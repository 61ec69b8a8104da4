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

// placePaths makes the paths that are not read here relative to dir.
func (c *Config) placePaths(dir string) error {
	for i := range c.Routes {
		if err := c.Routes[i].placeCommand(dir); err != nil {
			return yamlfile.At("routes", err)
		}
	}
	if c.OIDC != nil {
		c.OIDC.place(dir)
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
	c.contents = map[string][]byte{}
	for _, readPart := range []func(fileReader) error{c.readCards, c.readAttestationRoots, c.readCertificate, c.readCAs} {
		err := readPart(c.reader(dir, nil))
		if err != nil && !c.readWithEarlier(dir, earlier, readPart) {
			return err
		}
		c.Outdated = cmp.Or(c.Outdated, err)
	}
	return nil
}

// readWithEarlier reports whether a part can be read with the earlier content of
// one file, or else of all. Trying one first keeps a broken file from hiding the
// removal of a CA from another.
func (c *Config) readWithEarlier(dir string, earlier map[string][]byte, readPart func(fileReader) error) bool {
	for _, path := range slices.Sorted(maps.Keys(earlier)) {
		if readPart(c.reader(dir, map[string][]byte{path: earlier[path]})) == nil {
			return true
		}
	}
	return earlier != nil && readPart(c.reader(dir, earlier)) == nil
}

// reader prefers known contents to the disk. It adds each file to Files, to be watched.
func (c *Config) reader(dir string, known map[string][]byte) fileReader {
	return func(name string) (content []byte, path string, err error) {
		if path = resolve(dir, name); !slices.Contains(c.Files, path) {
			c.Files = append(c.Files, path)
		}
		content, ok := known[path]
		if !ok {
			content, err = textfile.Read(path)
		}
		c.contents[path] = content
		return content, path, err
	}
}

func (c *Config) readCertificate(read fileReader) error {
	if c.TLS.Cert == "" {
		return nil
	}
	cert, _, errCert := read(c.TLS.Cert)
	key, _, errKey := read(c.TLS.Key)
	if err := firstOf(errCert, errKey); err != nil {
		return yamlfile.At("tls", err)
	}
	pair, err := tls.X509KeyPair(cert, key)
	c.Certificate = &pair
	return yamlfile.At("tls", err)
}

func (c *Config) readCAs(read fileReader) (err error) {
	if len(c.CA) == 0 {
		return nil
	}
	if c.Roots, err = x509.SystemCertPool(); err != nil {
		c.Roots = x509.NewCertPool()
	}
	for _, name := range c.CA {
		text, _, err := read(name)
		if err != nil {
			return yamlfile.At("ca", err)
		}
		if !c.Roots.AppendCertsFromPEM(text) {
			return fmt.Errorf("ca: %s holds no certificate in PEM form", name)
		}
	}
	return nil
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
