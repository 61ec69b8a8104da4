package tpm

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

const coordinateSize = 32

// A Blob is an object as it is kept outside the TPM. It is of no use elsewhere.
type Blob struct {
	// Parent is the name of the storage key, which changes when the TPM is cleared.
	Parent []byte `json:"parent"`
	// Public is a TPMT_PUBLIC, and Private what the storage key encrypted.
	Public  []byte `json:"public"`
	Private []byte `json:"private"`
}

// Every object has noDA. None has a password to guess, and without it a few
// power cuts would lock the TPM.
var (
	storageTemplate = func() tpm2.TPMTPublic {
		t := tpm2.ECCSRKTemplate
		t.AuthPolicy.Buffer = ownerMark[:]
		return t
	}()
	rootTemplate        = signingTemplate(false)
	attestationTemplate = signingTemplate(true)
	sealedTemplate      = tpm2.TPMTPublic{
		Type: tpm2.TPMAlgKeyedHash, NameAlg: tpm2.TPMAlgSHA256, AuthPolicy: tpm2.TPM2BDigest{Buffer: ownerMark[:]},
		ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, UserWithAuth: true, NoDA: true},
	}
)

// A restricted key signs only data that the TPM itself has produced.
func signingTemplate(restricted bool) tpm2.TPMTPublic {
	return tpm2.TPMTPublic{
		Type: tpm2.TPMAlgECC, NameAlg: tpm2.TPMAlgSHA256, AuthPolicy: tpm2.TPM2BDigest{Buffer: ownerMark[:]},
		ObjectAttributes: tpm2.TPMAObject{
			FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, UserWithAuth: true, NoDA: true,
			SignEncrypt: true, Restricted: restricted,
		},
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{
			CurveID: tpm2.TPMECCNistP256,
			Scheme: tpm2.TPMTECCScheme{
				Scheme:  tpm2.TPMAlgECDSA,
				Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: tpm2.TPMAlgSHA256}),
			},
		}),
	}
}

// parseKey reads the public area of a P-256 key.
func parseKey(area []byte) (*tpm2.TPMTPublic, keys.PublicKey, error) {
	invalid := errors.New("it is not the public area of a P-256 key")
	public, err := tpm2.Unmarshal[tpm2.TPMTPublic](area)
	if err != nil || public.Type != tpm2.TPMAlgECC || !bytes.Equal(tpm2.Marshal(public), area) {
		return nil, keys.PublicKey{}, invalid
	}
	parameters, errParameters := public.Parameters.ECCDetail()
	point, errPoint := public.Unique.ECC()
	if errParameters != nil || errPoint != nil || parameters.CurveID != tpm2.TPMECCNistP256 ||
		max(len(point.X.Buffer), len(point.Y.Buffer)) > coordinateSize {
		return nil, keys.PublicKey{}, invalid
	}
	onCurve, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, widen(point.X.Buffer), widen(point.Y.Buffer)))
	if err != nil {
		return nil, keys.PublicKey{}, invalid
	}
	key, err := keys.FromCrypto(onCurve)
	return public, key, err
}

// widen restores the leading zeros that a TPM may leave out.
func widen(n []byte) []byte { return append(make([]byte, coordinateSize-len(n)), n...) }

// A primary is a loaded key that the TPM derived from one of its seeds.
type primary struct {
	tpm2.NamedHandle
	public tpm2.TPMTPublic
}

func (c *conn) createPrimary(hierarchy tpm2.TPMHandle, template tpm2.TPMTPublic) (*primary, error) {
	r, err := tpm2.CreatePrimary{PrimaryHandle: hierarchy, InPublic: tpm2.New2B(template)}.Execute(c)
	if err != nil {
		return nil, err
	}
	c.flushLater(r.ObjectHandle)
	public, err := r.OutPublic.Contents()
	if err != nil {
		return nil, err
	}
	// The name is worked out here, so that whoever sits on the bus cannot put
	// a key of their own under the name that we expect.
	name, err := tpm2.ObjectName(public)
	if err != nil {
		return nil, err
	}
	return &primary{tpm2.NamedHandle{Handle: r.ObjectHandle, Name: *name}, *public}, nil
}

// storageKey derives the SRK, which must be the parent of each blob. It is
// never made persistent, so whatever is at 0x81000001 is left alone.
func (c *conn) storageKey(children ...Blob) (*primary, error) {
	srk, err := c.createPrimary(tpm2.TPMRHOwner, storageTemplate)
	if err != nil {
		return nil, passwordSet("owner", err)
	}
	if slices.ContainsFunc(children, func(b Blob) bool { return !bytes.Equal(b.Parent, srk.Name.Buffer) }) {
		return nil, errChanged
	}
	return srk, nil
}

func (c *conn) create(srk *primary, auth tpm2.Session, template tpm2.TPMTPublic, secret []byte) (Blob, error) {
	r, err := tpm2.Create{
		ParentHandle: tpm2.AuthHandle{Handle: srk.Handle, Name: srk.Name, Auth: auth},
		InPublic:     tpm2.New2B(template),
		InSensitive: tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{
			Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: secret}),
		}},
	}.Execute(c)
	if err != nil {
		return Blob{}, err
	}
	return Blob{Parent: srk.Name.Buffer, Public: r.OutPublic.Bytes(), Private: r.OutPrivate.Buffer}, nil
}

func (c *conn) load(srk *primary, b Blob) (tpm2.NamedHandle, error) {
	r, err := tpm2.Load{
		ParentHandle: srk.NamedHandle,
		InPublic:     tpm2.BytesAs2B[tpm2.TPMTPublic](b.Public), InPrivate: tpm2.TPM2BPrivate{Buffer: b.Private},
	}.Execute(c)
	if errors.As(err, new(tpm2.TPMFmt1Error)) {
		return tpm2.NamedHandle{}, fault.StateDamaged.Errorf("the TPM is the right one, but refuses the stored key: %w", err)
	} else if err != nil {
		return tpm2.NamedHandle{}, err
	}
	c.flushLater(r.ObjectHandle)
	return tpm2.NamedHandle{Handle: r.ObjectHandle, Name: r.Name}, nil
}

// loadAlone loads b and gives up the SRK's slot.
func (c *conn) loadAlone(b Blob) (tpm2.NamedHandle, error) {
	srk, err := c.storageKey(b)
	if err != nil {
		return tpm2.NamedHandle{}, err
	}
	defer c.flush(srk.Handle)
	return c.load(srk, b)
}
