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

func (c *cli) services(ctx context.Context) ([]localapi.Service, error) {
	client, err := c.client(startingWait)
	if err != nil {
		return nil, err
	}
	return client.Services(ctx)
}

func (c *cli) keyServicesCommand() *cobra.Command {
	return &cobra.Command{
		Use: "services", Short: "List what each outside service knows this agent by", Example: "  parley key services", Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := c.services(cmd.Context())
			if err != nil {
				return err
			}
			return c.print(localapi.ServiceList{Services: list}, func() {
				rows := [][]string{{"SERVICE", "SIGN", "THUMBPRINT", "KNOWN AS"}}
				for _, s := range list {
					rows = append(rows, []string{s.URL, s.Sign, s.JKT, strings.TrimSpace(s.KnownAs + " " + s.Subject)})
				}
				c.table(rows)
			})
		},
	}
}

func (c *cli) keyTenantCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "tenant URL TENANT",
		Short: "Print the entry for a service's key registry",
		Long: `Print the entry that the service at URL, which has "sign: tenant", needs in its
key registry. TENANT is the service's own name for the tenant. It holds no
secret.`,
		Example: "  parley key tenant https://shop.example acme",
		Args:    arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return c.tenantEntry(cmd.Context(), args[0], args[1])
		},
	}
}

func (c *cli) tenantEntry(ctx context.Context, url, tenant string) error {
	at, _, err := origin.Split(url)
	if err != nil || config.CheckSubject(tenant) != nil {
		return fault.Usage.Errorf("give the service's URL, and the tenant's name in plain ASCII")
	}
	list, err := c.services(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(list, func(s localapi.Service) bool { return s.URL == at.String() && s.Sign == config.SignTenant })
	if i < 0 {
		return fault.Usage.Errorf("%s is not a service with `sign: tenant`", at).WithRemedy("List it under `services` in the configuration.")
	}
	s := list[i]
	return c.print(map[string]string{"tenantId": tenant, "keyId": s.KnownAs, "status": "ACTIVE", "publicKeyBase64": s.PublicKeyBase64}, func() {
		c.linef("- {tenantId: %q, keyId: %q, status: ACTIVE, publicKeyBase64: %q}", tenant, s.KnownAs, s.PublicKeyBase64)
	})
}
