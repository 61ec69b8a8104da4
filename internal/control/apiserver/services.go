package apiserver

import (
	"encoding/base64"
	"net/http"

	"github.com/parley-agents/parley/localapi"
)

func (s *Server) services(http.ResponseWriter, *http.Request) (any, error) {
	cfg, list := s.Self.Trust.Load().Config, localapi.ServiceList{Services: []localapi.Service{}}
	for _, service := range cfg.Services {
		known := s.Outbound.KnownTo(cfg, &service)
		list.Services = append(list.Services, localapi.Service{
			URL: service.URL.String(), Sign: service.Profile(), JKT: known.Key.Thumbprint(),
			KnownAs: known.As, Subject: known.Subject, PublicKeyBase64: base64.StdEncoding.EncodeToString(known.Raw),
		})
	}
	return list, nil
}
