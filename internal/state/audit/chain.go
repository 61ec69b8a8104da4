package audit

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"strconv"
	"time"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

const checkpointType = "parley-log+jwt"

// A link is a line's place in the chain. Each line ends with its own number and
// the hash of the line before.
type link struct {
	Seq  uint64 `json:"seq"`
	Hash string `json:"hash"`
}

func hashOf(line []byte) string {
	sum := sha256.Sum256(line)
	return b64.Encode(sum[:])
}

// appendLink adds the members seq and prev to an entry's JSON object, and ends the line.
func appendLink(entry []byte, seq uint64, prev string) []byte {
	line := strconv.AppendUint(append(entry[:len(entry)-1], `,"seq":`...), seq, 10)
	return append(append(append(line, `,"prev":"`...), prev...), "\"}\n"...)
}

// readLink is the inverse. Within a JSON string a quote is escaped, so no
// caller's text can pass for these members.
func readLink(line []byte) (seq uint64, prev string, ok bool) {
	_, rest, found := bytes.Cut(line[max(0, len(line)-96):], []byte(`,"seq":`))
	number, rest, _ := bytes.Cut(rest, []byte(`,"prev":"`))
	hash, whole := bytes.CutSuffix(rest, []byte("\"}\n"))
	seq, err := strconv.ParseUint(string(number), 10, 64)
	return seq, string(hash), found && whole && err == nil
}

// A checkpoint is our signature on one line, and so on all before it.
type checkpoint struct {
	Version int `json:"v"`
	link
	// First is the oldest line that should still be kept.
	First uint64 `json:"first"`
	// Unsigned is the last line that was found with no checkpoint to vouch for it.
	Unsigned uint64 `json:"unsigned,omitzero"`
	IssuedAt int64  `json:"iat"`
}

func checkpointFile(path string) string { return path + ".checkpoint" }

func (c checkpoint) write(path string, signer keys.Signer, now time.Time) error {
	c.Version, c.IssuedAt = version, now.Unix()
	signed, err := jws.Sign(signer, jws.Header{Alg: jws.LegacyAlg(signer.Public()), Typ: checkpointType}, c)
	if err != nil {
		return err
	}
	return statefile.Write(checkpointFile(path), []byte(signed+"\n"))
}

var errCheckpoint = errors.New("the checkpoint is missing, damaged, or signed by another key")

func readCheckpoint(path string, key keys.PublicKey) (c checkpoint, err error) {
	data, _ := os.ReadFile(checkpointFile(path))
	token, err := jws.Parse(string(bytes.TrimSpace(data)))
	if err != nil || token.Header.Typ != checkpointType || token.Verify(key) != nil {
		return checkpoint{}, errCheckpoint
	}
	var head struct {
		Version int `json:"v"`
	}
	if strictjson.Unmarshal(token.Claims, &head) == nil && head.Version > version {
		return checkpoint{}, statefile.CheckVersion(checkpointFile(path), head.Version, version)
	}
	if strictjson.Unmarshal(token.Claims, &c) != nil {
		return checkpoint{}, errCheckpoint
	}
	return c, statefile.CheckVersion(checkpointFile(path), c.Version, version)
}

// CheckVersion fails if the log at path is of a newer format, and writes nothing.
func CheckVersion(path string, key keys.PublicKey) error {
	if _, err := readCheckpoint(path, key); !errors.Is(err, errCheckpoint) {
		return err
	}
	return nil
}

// maxLine is far beyond any line that we write.
const maxLine = 256 << 10

// eachLine visits the whole lines of a file, which need not exist, and returns
// where they end. One that is too long to be ours is visited as empty.
func eachLine(path string, visit func(line []byte) error) (end int64, err error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer file.Close()
	reader := bufio.NewReaderSize(file, maxLine)
	for offset := int64(0); ; {
		line, err := reader.ReadSlice('\n')
		switch offset += int64(len(line)); {
		case errors.Is(err, bufio.ErrBufferFull):
			continue
		case errors.Is(err, io.EOF):
			return end, nil
		case err != nil:
			return end, err
		case offset-end > maxLine:
			line = nil
		}
		if end, err = offset, visit(line); err != nil {
			return end, err
		}
	}
}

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
