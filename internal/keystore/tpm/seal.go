package tpm

import "github.com/google/go-tpm/tpm2"

// Seal returns a secret of up to 128 bytes in a form that only this TPM opens.
func (d *Device) Seal(secret []byte) (Blob, error) {
	return run(d, d.timeout, func(c *conn) (Blob, error) {
		srk, err := c.storageKey()
		if err != nil {
			return Blob{}, err
		}
		session, err := c.secretSession(srk, tpm2.AESEncryption(128, tpm2.EncryptIn))
		if err != nil {
			return Blob{}, err
		}
		return c.create(srk, session, sealedTemplate, secret)
	})
}

// Unseal returns what was sealed.
func (d *Device) Unseal(b Blob) ([]byte, error) {
	return run(d, d.timeout, func(c *conn) ([]byte, error) {
		srk, err := c.storageKey(b)
		if err != nil {
			return nil, err
		}
		sealed, err := c.load(srk, b)
		if err != nil {
			return nil, err
		}
		session, err := c.secretSession(srk, tpm2.AESEncryption(128, tpm2.EncryptOut))
		if err != nil {
			return nil, err
		}
		r, err := tpm2.Unseal{ItemHandle: tpm2.AuthHandle{Handle: sealed.Handle, Name: sealed.Name, Auth: session}}.Execute(c)
		if err != nil {
			return nil, err
		}
		return r.OutData.Buffer, nil
	})
}

// secretSession hides a secret from whoever listens on the bus. Without the
// salt, the session's key would follow from what they hear.
func (c *conn) secretSession(srk *primary, encryption tpm2.AuthOption) (tpm2.Session, error) {
	c.recordHandles()
	session, _, err := tpm2.HMACSession(c, tpm2.TPMAlgSHA256, 16, tpm2.Salted(srk.Handle, srk.public), encryption)
	if err == nil {
		c.flushLater(session.Handle())
	}
	return session, err
}
