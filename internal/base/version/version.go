// Package version says which parley this is.
package version

import "runtime/debug"

// String returns the module's version, which the go command derives from the
// tag or commit that was built.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
