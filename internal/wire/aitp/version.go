package aitp

import "fmt"

// The revisions that parley speaks. There is no negotiation between them.
const (
	// Version is the default.
	Version = "aitp/0.3"
	// Version01 is spoken only with a peer that is marked for it.
	Version01 = "aitp/0.1"
)

// CheckVersion returns an error for a version that we do not speak. Its text
// is meant to follow the document's name, as in "the Manifest is aitp/0.2".
func CheckVersion(version string) error {
	switch version {
	case Version, Version01:
		return nil
	case "aitp/0.2":
		return fmt.Errorf("is %s, which parley does not speak: it names four encodings that cannot be told apart", version)
	}
	return fmt.Errorf("is %.32q, not %s or %s", version, Version, Version01)
}
