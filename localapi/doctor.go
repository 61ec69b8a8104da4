package localapi

import (
	"context"
	"net/http"
)

// A Diagnosis is what is wrong with a sidecar, and what is weaker than it could be.
type Diagnosis struct {
	Checks []Check      `json:"checks"`
	Weaker []WeakerMode `json:"weaker"`
	// Warnings are signs that a guard is missing by mistake. They fail no check.
	Warnings []Error `json:"warnings"`
}

// A Check is one finding. Code and Remedy are set unless it is OK.
type Check struct {
	Name   string `json:"name"`
	OK     bool   `json:"ok"`
	Code   string `json:"code,omitempty"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// A WeakerMode is a setting that is on, and gives up a protection.
type WeakerMode struct {
	Setting string `json:"setting"`
	Where   string `json:"where"`
	GivesUp string `json:"gives_up"`
}

// Doctor has the daemon check itself and all that it depends on.
func (c *Client) Doctor(ctx context.Context) (*Diagnosis, error) {
	return call[Diagnosis](ctx, c, http.MethodPost, "/v1/doctor", nil)
}

// Ready reports why a call might fail now, through a fault on this side.
func (c *Client) Ready(ctx context.Context) error {
	_, err := call[struct{}](ctx, c, http.MethodGet, "/v1/ready", nil)
	return err
}
