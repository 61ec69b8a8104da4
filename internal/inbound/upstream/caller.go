package upstream

import (
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/wire/field"
)

// CallerFields are all that AddCallerFields may set.
var CallerFields = []string{
	"Parley-Caller", "Parley-Peer", "Parley-Issuer", "Parley-Subject", "Parley-Grants", field.Tier, "Parley-Tenant",
	"Parley-Client", "Parley-Key", "Parley-On-Behalf-Of", "Parley-Delegation", "Parley-Aip", field.Token,
}

// AddCallerFields sets the fields that tell an agent who is calling. All are ASCII.
func AddCallerFields(h http.Header, who *policy.Identity) {
	set := func(name, value string) {
		if value != "" {
			h[name] = []string{value}
		}
	}
	set("Parley-Caller", who.ID)
	set("Parley-Peer", who.Peer)
	set("Parley-Issuer", who.Issuer)
	set("Parley-Subject", who.Subject)
	set("Parley-Grants", strings.Join(who.Grants, " "))
	set(field.Tier, who.Tier)
	set("Parley-Tenant", who.Tenant)
	set("Parley-Client", who.Client)
	set("Parley-On-Behalf-Of", who.OnBehalfOf)
	set("Parley-Delegation", delegationStatus(who))
	if who.ID != "" {
		set("Parley-Key", who.Key.Thumbprint()+" "+string(who.Key.Algorithm()))
	}
	if who.Token != nil {
		set("Parley-Aip", who.Token.Presenter.String())
		set(field.Token, who.Token.Text)
	}
}

// delegationStatus is "proved" only if signatures lead from the issuer to this call.
func delegationStatus(who *policy.Identity) string {
	switch token := who.Token; {
	case who.OnBehalfOf == "":
		return ""
	case token != nil && (!token.Proved() || token.Presenter.IsZero()):
		return "asserted"
	}
	return "proved"
}
