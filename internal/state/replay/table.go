package replay

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"os"
	"path/filepath"

	"github.com/parley-agents/parley/internal/base/fault"
)

// A record is an entry as a table's file holds it: these fields, little-endian,
// then their CRC-32. Its size divides a page's, so a record is on one page.
type record struct {
	id, owner uint64
	mark      int64 // a time that a replay shares: Made if elastic, else Until
	flags     uint32
}

const recordSize = 32

const (
	flagTrusted = 1 << iota
	flagReleased
	flagElastic
)

func (r record) encode(b *[recordSize]byte) {
	binary.LittleEndian.PutUint64(b[0:], r.id)
	binary.LittleEndian.PutUint64(b[8:], r.owner)
	binary.LittleEndian.PutUint64(b[16:], uint64(r.mark))
	binary.LittleEndian.PutUint32(b[24:], r.flags)
	binary.LittleEndian.PutUint32(b[28:], crc32.ChecksumIEEE(b[:28]))
}

func decodeRecord(b *[recordSize]byte) (record, bool) {
	r := record{
		id:    binary.LittleEndian.Uint64(b[0:]),
		owner: binary.LittleEndian.Uint64(b[8:]),
		mark:  int64(binary.LittleEndian.Uint64(b[16:])),
		flags: binary.LittleEndian.Uint32(b[24:]),
	}
	return r, r.id != 0 && binary.LittleEndian.Uint32(b[28:]) == crc32.ChecksumIEEE(b[:28])
}

// deadlineFor rounds until up to a step of 8 s or of up to a quarter of the
// lifetime, so that there are few tables whatever the lifetimes are.
func deadlineFor(until, now int64) int64 {
	step := int64(1) << max(3, bits.Len64(uint64(until-now))-3)
	return until | (step - 1)
}

// A tableFile is where one shard keeps what has expired after deadline.
type tableFile struct {
	dir      string
	shard    uint64
	deadline int64
}

const tableName = "%d-%d.seen"

func (f tableFile) path() string {
	return filepath.Join(f.dir, fmt.Sprintf(tableName, f.deadline, f.shard))
}

func listTables(dir string) (files []tableFile, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, unavailable(err)
	}
	for _, entry := range entries {
		f := tableFile{dir: dir}
		if _, err := fmt.Sscanf(entry.Name(), tableName, &f.deadline, &f.shard); err == nil &&
			f.shard < shardCount && filepath.Base(f.path()) == entry.Name() {
			files = append(files, f)
		}
	}
	return files, nil
}

// A table is the content of a tableFile. Its shard's lock guards it.
type table struct {
	deadline int64
	file     *os.File
	size     int64
	buffer   [recordSize]byte

	ids       set
	revisions map[uint64]revision
	marks     marks
	owners    map[uint64]int
	strangers int
}

// A revision is the second record of an entry that was released. It is
// overwritten from then on, so that claims and releases cannot fill the disk.
type revision struct {
	offset   int64
	released bool
}

func openTable(f tableFile, flag int) (*table, error) {
	file, err := os.OpenFile(f.path(), os.O_RDWR|flag, 0o600)
	if err != nil {
		return nil, unavailable(err)
	}
	return &table{
		deadline:  f.deadline,
		file:      file,
		revisions: map[uint64]revision{},
		owners:    map[uint64]int{},
	}, nil
}

// createTable empties a file that is there: only remove can have left it.
func createTable(f tableFile) (*table, error) { return openTable(f, os.O_CREATE|os.O_TRUNC) }

func loadTable(f tableFile, lost bool) (*table, error) {
	t, err := openTable(f, 0)
	if err != nil {
		return nil, err
	}
	if err := t.read(lost); err != nil {
		_ = t.file.Close() // err says more
		return nil, err
	}
	return t, nil
}

// read applies the file's records and cuts off a torn tail. That is a part of
// a record or, if the page cache was lost, all from the first blank record on.
func (t *table) read(lost bool) error {
	in := bufio.NewReaderSize(t.file, 64<<10)
	for {
		_, err := io.ReadFull(in, t.buffer[:])
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF), err == nil && lost && t.buffer == [recordSize]byte{}:
			if err := t.file.Truncate(t.size); err != nil {
				return unavailable(err)
			}
			return nil
		case err != nil:
			return unavailable(err)
		}
		r, ok := decodeRecord(&t.buffer)
		if !ok {
			return damaged(t.file.Name(), fmt.Sprintf("the record at byte %d fails its checksum", t.size))
		}
		t.apply(r, t.size)
	}
}

// write puts r in the page cache, and then in memory. What a failed write
// leaves is overwritten by the next.
func (t *table) write(r record) error {
	offset := t.size
	if rev, ok := t.revisions[r.id]; ok {
		offset = rev.offset
	}
	r.encode(&t.buffer)
	if _, err := t.file.WriteAt(t.buffer[:], offset); err != nil {
		return unavailable(err)
	}
	t.apply(r, offset)
	return nil
}

func (t *table) apply(r record, offset int64) {
	if r.flags&flagElastic != 0 {
		t.marks.made.include(r.mark)
	} else {
		t.marks.until.include(r.mark)
	}
	t.size = max(t.size, offset+recordSize)
	if t.ids.has(r.id) {
		t.revisions[r.id] = revision{offset, r.flags&flagReleased != 0}
		return
	}
	t.ids.add(r.id)
	t.owners[r.owner]++
	if r.flags&flagTrusted == 0 {
		t.strangers++
	}
}

// remove deletes the file. One that stays is loaded and swept by the next run.
func (t *table) remove() {
	_ = t.file.Close()
	_ = os.Remove(t.file.Name())
}

func damaged(path, why string) error {
	return fault.StateDamaged.Errorf("%s: %s", path, why).WithRemedy(
		"Keep parley stopped until its recent calls have expired, then remove %s. parley has not changed the file.", filepath.Dir(path))
}
