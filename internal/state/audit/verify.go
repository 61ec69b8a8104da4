package audit

import (
	"errors"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

// A Report describes a log that is whole.
type Report struct {
	// First and Last number its lines.
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
	// Signed is the last line under the checkpoint. Those after it are only chained.
	Signed   uint64    `json:"signed"`
	SignedAt time.Time `json:"signed_at"`
}

// Verify reports the first edit or gap in the log at path, whose checkpoint key signed.
func Verify(path string, key keys.PublicKey) (report Report, err error) {
	// A daemon may rotate the files while we read them. It signs first.
	for range 3 {
		c, errBefore := readCheckpoint(path, key)
		if errors.Is(errBefore, errCheckpoint) {
			return report, fault.LogBroken.Errorf("%w", errBefore)
		} else if errBefore != nil {
			return report, errBefore
		}
		if report, err = verify(path, c); err == nil {
			break
		}
	}
	return report, err
}

func verify(path string, c checkpoint) (Report, error) {
	report := Report{Signed: c.Seq, SignedAt: time.Unix(c.IssuedAt, 0).UTC()}
	var last link
	for _, name := range []string{path + ".1", path} {
		number := 0
		_, err := eachLine(name, func(line []byte) error {
			number++
			seq, prev, ok := readLink(line)
			switch {
			case !ok:
				return fault.LogBroken.Errorf("%s:%d is not a line of the log", name, number)
			case last.Seq == 0:
				report.First = seq
			case seq > last.Seq+1:
				return fault.LogBroken.Errorf("entries %d to %d are missing, before %s:%d", last.Seq+1, seq-1, name, number)
			case seq != last.Seq+1 || prev != last.Hash:
				return fault.LogBroken.Errorf("%s:%d does not follow from entry %d before it: one of the two was changed", name, number, last.Seq)
			}
			if last = (link{seq, hashOf(line)}); seq == c.Seq && last != c.link {
				return fault.LogBroken.Errorf("%s:%d, or a line before it, is not what was signed", name, number)
			}
			return nil
		})
		if err != nil {
			return report, err
		}
	}
	switch report.Last = last.Seq; {
	case report.Last < c.Seq:
		return report, fault.LogBroken.Errorf("entries %d to %d are missing at the end", report.Last+1, c.Seq)
	case report.First > c.First:
		return report, fault.LogBroken.Errorf("entries %d to %d are missing at the beginning", c.First, report.First-1)
	case c.Unsigned > 0 && report.First <= c.Unsigned:
		return report, fault.LogBroken.Errorf("the entries up to %d were found without their checkpoint when the daemon started", c.Unsigned)
	}
	return report, nil
}
