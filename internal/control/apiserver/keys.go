package apiserver

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/localapi"
)

// Keys serves the operations on our own keys.
type Keys struct {
	Trust       *trust.Current
	AIP         *aip.Identity
	ServiceKeys *servicekey.Set
	Identity    func() localapi.Identity
	Rotate      func(context.Context, keystore.KeySpec) error
	Ping        func(ctx context.Context, name string) (*peer.Session, error)
}

// A new key signs only after verifiers have dropped their copy of the document, which they keep for five minutes.
const defaultAfterS, defaultOverlapS int64 = 10 * 60, 24 * 60 * 60

func (s *Keys) keys(http.ResponseWriter, *http.Request) (any, error) {
	list := localapi.KeyList{AIP: s.Identity().AIP}
	for _, k := range s.AIP.Keys() {
		list.Keys = append(list.Keys, localapi.AIPKey{
			ID: k.ID, JKT: k.Key.Thumbprint(), ValidFrom: k.ValidFrom, ValidUntil: k.ValidUntil, SignsFrom: k.SignsFrom, Signing: k.Signing,
		})
	}
	return list, nil
}

func (s *Keys) rotateAIPKey(r *http.Request, rotation localapi.KeyRotation) (any, error) {
	after, errAfter := seconds("after_s", *cmp.Or(rotation.AfterS, new(defaultAfterS)))
	overlap, errOverlap := seconds("overlap_s", *cmp.Or(rotation.OverlapS, new(defaultOverlapS)))
	if err := errors.Join(errAfter, errOverlap); err != nil {
		return nil, err
	}
	if err := s.AIP.RotateKey(after, overlap); err != nil {
		return nil, err
	}
	return s.keys(nil, r)
}

func (s *Keys) removeAIPKey(w http.ResponseWriter, r *http.Request) (any, error) {
	if err := s.AIP.RemoveKey(r.PathValue("id")); err != nil {
		return nil, err
	}
	return s.keys(w, r)
}

func (s *Keys) documents(http.ResponseWriter, *http.Request) (any, error) {
	document, err := s.AIP.Document()
	files, cfg := map[string]string{s.AIP.DocumentPath(): string(document)}, s.Trust.Load().Config
	for _, path := range servicekey.DocumentPaths {
		if content := s.ServiceKeys.Document(cfg, path); content != nil {
			files[path] = string(content)
		}
	}
	return localapi.Documents{Files: files}, err
}

// KeySpec returns a root key of the API as the home describes it.
func KeySpec(key localapi.RootKey) keystore.KeySpec {
	return keystore.KeySpec{Kind: key.Key, Alg: key.Alg, TPM: key.TPM}
}

// rotateRoot rotates the key and then shakes hands with each peer, so that each drops the old key now.
func (s *Keys) rotateRoot(r *http.Request, key localapi.RootKey) (any, error) {
	if err := s.Rotate(r.Context(), KeySpec(key)); err != nil {
		return nil, err
	}
	told, unreached := trust.Reach(r.Context(), s.Trust.Load().Reachable(), func(ctx context.Context, peer string) error {
		_, err := s.Ping(ctx, peer)
		return err
	})
	return localapi.Rotated{Identity: s.Identity(), Told: told, Unreached: unreached}, nil
}
