package localapi

import (
	"context"
	"net/http"
)

// A Service is an outside service, with what its operator needs to recognise the agent.
type Service struct {
	URL string `json:"url"`
	// Sign is the profile, such as jkt-jwt or web-bot-auth.
	Sign string `json:"sign"`
	// JKT is the thumbprint of the durable key behind the signatures.
	JKT string `json:"jkt"`
	// KnownAs is a thumbprint URN, an origin or a tenant's key id; or, with Subject,
	// an agent token's issuer. It is empty where a provider names the agent.
	KnownAs string `json:"known_as,omitempty"`
	Subject string `json:"subject,omitempty"`
	// PublicKeyBase64 is for a tenant's key registry.
	PublicKeyBase64 string `json:"public_key_base64,omitempty"`
}

// A ServiceList has the services of the configuration.
type ServiceList struct {
	Services []Service `json:"services"`
}

// Services returns how the agent signs for each configured service.
func (c *Client) Services(ctx context.Context) ([]Service, error) {
	list, err := call[ServiceList](ctx, c, http.MethodGet, "/v1/services", nil)
	if err != nil {
		return nil, err
	}
	return list.Services, nil
}
