package aitp

import "fmt"

// The revisions that parley speaks. There is no negotiation between them.
const (
	// Version is the default.
	Version = "aitp/0.3"
	// Version01 is spoken only with a peer that is marked for it.
	Version01 = "aitp/0.1"
)

// CheckVersion reports why a document of this version cannot be read. The error
// reads on from the document's name.
func CheckVersion(version string) error {
	switch version {
	case Version, Version01:
		return nil
	case "aitp/0.2":
		return fmt.Errorf("is %s, which parley does not speak: it names four encodings that cannot be told apart", version)
	}
	return fmt.Errorf("is %.32q, not %s or %s", version, Version, Version01)
}
