package main

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

func keyServicesCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use: "services", Short: "List what each outside service knows this agent by", Example: "  parley key services",
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, _ []string) error {
			list, err := client.Services(cmd.Context())
			return out.result(localapi.ServiceList{Services: list}, err, func() {
				rows := [][]string{{"SERVICE", "SIGN", "THUMBPRINT", "KNOWN AS"}}
				for _, s := range list {
					rows = append(rows, []string{s.URL, s.Sign, s.JKT, strings.TrimSpace(s.KnownAs + " " + s.Subject)})
				}
				out.table(rows)
			})
		}),
	}
}

func keyTenantCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "tenant URL TENANT",
		Short: "Print the entry for a service's key registry",
		Long: `Print the entry that the service at URL, which has "sign: tenant", needs in its
key registry. TENANT is the service's own name for the tenant. It holds no
secret.`,
		Example: "  parley key tenant https://shop.example acme",
		Args:    arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return tenantEntry(cmd.Context(), out, loc, args[0], args[1])
		},
	}
}

func tenantEntry(ctx context.Context, out *output, loc *locator, url, tenant string) error {
	at, _, err := origin.Split(url)
	if err != nil || config.CheckSubject(tenant) != nil {
		return fault.Usage.Errorf("give the service's URL, and the tenant's name in plain ASCII")
	}
	client, err := loc.client(startingWait)
	if err != nil {
		return err
	}
	list, err := client.Services(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(list, func(s localapi.Service) bool { return s.URL == at.String() && s.Sign == config.SignTenant })
	if i < 0 {
		return fault.Usage.Errorf("%s is not a service with `sign: tenant`", at).WithRemedy("List it under `services` in the configuration.")
	}
	s := list[i]
	return out.print(map[string]string{"tenantId": tenant, "keyId": s.KnownAs, "status": "ACTIVE", "publicKeyBase64": s.PublicKeyBase64}, func() {
		out.linef("- {tenantId: %q, keyId: %q, status: ACTIVE, publicKeyBase64: %q}", tenant, s.KnownAs, s.PublicKeyBase64)
	})
}
