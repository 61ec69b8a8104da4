// Package tier ranks how strongly a caller has identified itself. Start with [Reaches].
package tier

import (
	"fmt"
	"slices"
)

// The tiers.
const (
	Anonymous        = "anonymous"
	UnverifiedClient = "unverified_client" // gave a name
	Software         = "software"          // proved a key
	OperatorAttested = "operator_attested" // proved a key that the operator trusts
	Hardware         = "hardware"          // proved a key that a trusted CA places in hardware
)

// Rising lists the tiers from the lowest.
var Rising = []string{Anonymous, UnverifiedClient, Software, OperatorAttested, Hardware}

// Reaches reports whether current is minimum or above. Every tier reaches "".
func Reaches(current, minimum string) bool {
	return slices.Index(Rising, current) >= slices.Index(Rising, minimum)
}

// A Shortfall is the reason for refusing a caller's tier. The caller may be told it.
type Shortfall struct{ Min, Current string }

func (s Shortfall) Error() string {
	return fmt.Sprintf("the route needs the tier %s, and the caller has %s", s.Min, s.Current)
}
