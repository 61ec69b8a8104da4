package self

// followReplicas keeps what is derived from the TCTs in step with other replicas' records.
func (s *Self) followReplicas() {
	s.issued.OnChange(s.adopt)
	s.revoked.OnChange(func([]TCTRecord) {
		for _, list := range s.Current().revocations {
			list.Reset()
		}
	})
}

// adopt takes the attestation, or the lack of one, from handshakes that are later than ours.
func (s *Self) adopt(records []TCTRecord) {
	a := &s.attested
	a.recording.Lock()
	defer a.recording.Unlock()
	for _, r := range records {
		st, _ := a.get(r.Subject.Key())
		if r.Source == "" && r.ID != st.record.ID && !r.ExpiresAt.Before(st.record.ExpiresAt) && s.Now().Before(r.ExpiresAt) && !s.IsRevoked(r.ID) {
			s.stand(st, r)
		}
	}
}
