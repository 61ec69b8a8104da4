package inbound

import (
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/field"
)

// describe names a caller in an entry of the log.
func describe(who *policy.Identity, e *audit.Entry) {
	e.Caller, e.Peer, e.Grants, e.OnBehalfOf = who.ID, who.Peer, who.Grants, who.OnBehalfOf
	e.Issuer, e.Subject, e.Tenant = who.Issuer, who.Subject, who.Tenant
	e.Stranger = e.Stranger && !who.Known
	if who.Token != nil {
		e.Hop = who.Token.Last().ID
	}
}

// callerFields are all that addCallerFields may set.
var callerFields = []string{
	"Parley-Caller", "Parley-Peer", "Parley-Issuer", "Parley-Subject", "Parley-Grants", field.Tier, "Parley-Tenant",
	"Parley-Client", "Parley-Key", "Parley-On-Behalf-Of", "Parley-Delegation", "Parley-Aip", field.Token,
}

// addCallerFields sets the fields that tell an agent who is calling. All are ASCII.
func addCallerFields(h http.Header, who *policy.Identity) {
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
	set("Parley-Delegation", delegationStanding(who))
	if who.ID != "" {
		set("Parley-Key", who.Key.Thumbprint()+" "+string(who.Key.Algorithm()))
	}
	if who.Token != nil {
		set("Parley-Aip", who.Token.Presenter.String())
		set(field.Token, who.Token.Text)
	}
}

// delegationStanding is "proved" only if signatures lead from the issuer to this call.
func delegationStanding(who *policy.Identity) string {
	switch token := who.Token; {
	case who.OnBehalfOf == "":
		return ""
	case token != nil && (!token.Proved() || token.Presenter.IsZero()):
		return "asserted"
	}
	return "proved"
}
