package apiserver

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/localapi"
)

// A verifier keeps a document for five minutes.
const defaultAfterS, defaultOverlapS int64 = 10 * 60, 24 * 60 * 60

func (s *Server) keys(http.ResponseWriter, *http.Request) (any, error) {
	list := localapi.KeyList{AIP: s.Self.AIP.String()}
	for _, k := range s.Tokens.Keys() {
		list.Keys = append(list.Keys, localapi.AIPKey{
			ID: k.ID, JKT: k.Key.Thumbprint(), ValidFrom: k.ValidFrom, ValidUntil: k.ValidUntil, SignsFrom: k.SignsFrom, Signing: k.Signing,
		})
	}
	return list, nil
}

func (s *Server) rotateAIPKey(w http.ResponseWriter, r *http.Request) (any, error) {
	var rotation localapi.KeyRotation
	if err := decode(r, &rotation); err != nil {
		return nil, err
	}
	after, errAfter := seconds("after_s", *cmp.Or(rotation.AfterS, new(defaultAfterS)))
	overlap, errOverlap := seconds("overlap_s", *cmp.Or(rotation.OverlapS, new(defaultOverlapS)))
	if err := errors.Join(errAfter, errOverlap); err != nil {
		return nil, err
	}
	if err := s.Tokens.RotateKey(after, overlap); err != nil {
		return nil, err
	}
	return s.keys(w, r)
}

func (s *Server) removeAIPKey(w http.ResponseWriter, r *http.Request) (any, error) {
	if err := s.Tokens.RemoveKey(r.PathValue("id")); err != nil {
		return nil, err
	}
	return s.keys(w, r)
}

func (s *Server) documents(http.ResponseWriter, *http.Request) (any, error) {
	document, err := s.Tokens.Document()
	files, cfg := map[string]string{s.Tokens.DocumentPath(): string(document)}, s.Self.Trust.Load().Config
	for _, path := range self.KeyDocumentPaths {
		if content := s.Self.KeyDocument(cfg, path); content != nil {
			files[path] = string(content)
		}
	}
	return localapi.Documents{Files: files}, err
}

// KeySpec returns a root key of the API as the home describes it.
func KeySpec(key localapi.RootKey) keystore.KeySpec {
	return keystore.KeySpec{Kind: key.Key, Alg: key.Alg, TPM: key.TPM}
}

// rotateRoot then shakes hands with each peer, so that it drops the old key now.
func (s *Server) rotateRoot(_ http.ResponseWriter, r *http.Request) (any, error) {
	var key localapi.RootKey
	if err := decode(r, &key); err != nil {
		return nil, err
	}
	if err := s.Rotate(r.Context(), KeySpec(key)); err != nil {
		return nil, err
	}
	told, unreached := trust.Reach(r.Context(), s.Self.Trust.Load().Reachable(), func(ctx context.Context, peer string) error {
		_, err := s.Outbound.Ping(ctx, peer)
		return err
	})
	return localapi.Rotated{Identity: s.Status().Identity, Told: told, Unreached: unreached}, nil
}
