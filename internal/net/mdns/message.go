package mdns

import (
	"crypto/sha256"
	"fmt"
	"strings"

	dns "golang.org/x/net/dns/dnsmessage"
)

const (
	service = "_parley._udp.local."
	// answerLife is the most seconds that RFC 6762 allows in the answer to a one-shot query.
	answerLife = 10
)

var whoOffers = dns.Question{Name: dns.MustNewName(service), Type: dns.TypePTR, Class: dns.ClassINET}

func question() []byte {
	packet, _ := (&dns.Message{Questions: []dns.Question{whoOffers}}).Pack()
	return packet
}

func readQuestion(packet []byte) (id uint16, ours bool) {
	var p dns.Parser
	header, err := p.Start(packet)
	if err != nil || header.Response {
		return 0, false
	}
	q, err := p.Question()
	return header.ID, err == nil && q.Type == dns.TypePTR && strings.EqualFold(q.Name.String(), service)
}

// answer returns nil for text that is missing or does not fit.
func answer(id uint16, text []string) []byte {
	digest := sha256.Sum256([]byte(strings.Join(text, "\n")))
	instance := dns.MustNewName(fmt.Sprintf("%x.%s", digest[:8], service))
	packet, err := (&dns.Message{
		Header:    dns.Header{ID: id, Response: true, Authoritative: true},
		Questions: []dns.Question{whoOffers},
		Answers: []dns.Resource{
			{Header: dns.ResourceHeader{Name: whoOffers.Name, Class: dns.ClassINET, TTL: answerLife}, Body: &dns.PTRResource{PTR: instance}},
			{Header: dns.ResourceHeader{Name: instance, Class: dns.ClassINET, TTL: answerLife}, Body: &dns.TXTResource{TXT: text}},
		},
	}).Pack()
	if err != nil || len(text) == 0 || len(packet) > maxPacket {
		return nil
	}
	return packet
}

// readAnswer returns the text of the first instance in a packet, or nil.
func readAnswer(packet []byte) []string {
	var p dns.Parser
	if header, err := p.Start(packet); err != nil || !header.Response || p.SkipAllQuestions() != nil {
		return nil
	}
	for {
		record, err := p.Answer()
		if err != nil {
			return nil
		}
		if txt, ok := record.Body.(*dns.TXTResource); ok && strings.HasSuffix(record.Header.Name.String(), "."+service) {
			return txt.TXT
		}
	}
}
