package store

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/parley-agents/parley/internal/base/fault"
)

// maxSwaps bounds the attempts at a row that other replicas keep changing.
const maxSwaps = 8

// A sharedTable is the part of a Table that exchanges its records with other
// replicas. The Table's locks guard its fields.
type sharedTable[R Record] struct {
	*Table[R]
	onChange    func([]R)
	versions    map[string]int64
	unannounced []R
}

// versionsName returns the name of the bucket that holds the versions of a table's rows.
func versionsName(table []byte) []byte { return slices.Concat(table, []byte(" versions")) }

func (t *sharedTable[R]) loadVersions(tx *bolt.Tx) error {
	t.versions = make(map[string]int64, len(t.rows))
	for key := range t.rows {
		t.versions[key] = 1 // if it was written before there were replicas
	}
	bucket := tx.Bucket(versionsName(t.name))
	if bucket == nil {
		return nil
	}
	return bucket.ForEach(func(key, value []byte) error {
		version, n := binary.Varint(value[crc32.Size:])
		if n <= 0 {
			return fmt.Errorf("a version in %s is corrupt", t.name)
		}
		if t.versions[string(key)] != 0 {
			t.versions[string(key)] = version
		}
		return nil
	})
}

// swap writes to the Remote first, so that no replica acts on a record that the others cannot find.
func (t *sharedTable[R]) swap(records []R, wanted func(R) bool) (bool, error) {
	for range maxSwaps {
		// The versions come first, so that a change after wanted has looked fails the swap.
		all, err := t.asRows(records)
		var rows []Row
		for i, row := range all {
			if wanted(records[i]) {
				rows = append(rows, row)
			}
		}
		if len(rows) == 0 {
			return false, err
		}
		known := make([]int64, len(rows))
		for i := range rows {
			// A version is at least the current time, so two writes keep their order even if the Remote lost the first.
			known[i], rows[i].Version = rows[i].Version, max(rows[i].Version+1, t.db.now().UnixMicro())
		}
		if swapped, err := t.db.shared.remote.Swap(rows, known); err != nil {
			return false, err
		} else if swapped {
			return true, t.merge(rows, false)
		}
		if err := t.db.shared.pull(); err != nil {
			return false, err
		}
	}
	return false, fault.StoreUnavailable.Errorf("a row of %s keeps changing under us", t.name)
}

// asRows gives each record the version that its key has now.
func (t *sharedTable[R]) asRows(records []R) ([]Row, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	rows := make([]Row, len(records))
	for i, r := range records {
		data, err := json.Marshal(r)
		if err != nil {
			return nil, err
		}
		rows[i] = Row{string(t.name), r.Key(), t.versions[r.Key()], data}
	}
	return rows, nil
}

func (t *sharedTable[R]) export(has func(key string, version int64) bool) ([]Row, error) {
	t.writing.Lock() // or an old record could go out under its successor's version
	defer t.writing.Unlock()
	return t.asRows(slices.DeleteFunc(t.All(), func(r R) bool { return has(r.Key(), t.versions[r.Key()]) }))
}

// merge keeps the rows that are later than ours.
func (t *sharedTable[R]) merge(rows []Row, foreign bool) error {
	if len(rows) == 0 {
		return nil
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	var records []R
	versions := map[string]int64{}
	for _, row := range rows {
		if row.Version <= t.versions[row.Key] {
			continue
		}
		var r R
		if err := json.Unmarshal(row.Data, &r); err != nil {
			return fault.StoreUnavailable.Errorf("another replica wrote a row of %s that this version cannot read", t.name)
		}
		records, versions[row.Key] = append(records, r), row.Version
	}
	return t.write(records, func(bucket *bolt.Bucket, r R) error {
		beside, err := bucket.Tx().CreateBucketIfNotExists(versionsName(t.name))
		if err != nil {
			return err
		}
		data := binary.AppendVarint(nil, versions[r.Key()])
		if err := beside.Put([]byte(r.Key()), append(checksum(versionsName(t.name), data), data...)); err != nil {
			return err
		}
		return t.putRow(bucket, r)
	}, func(r R) {
		t.rows[r.Key()], t.versions[r.Key()] = r, versions[r.Key()]
		if foreign {
			t.unannounced = append(t.unannounced, r)
		}
	})
}

func (t *sharedTable[R]) announce() bool {
	t.mu.Lock()
	records := t.unannounced
	t.unannounced = nil
	t.mu.Unlock()
	if len(records) > 0 && t.onChange != nil {
		t.onChange(records)
	}
	return len(records) > 0
}

// drop has the Remote forget records. The other replicas forget theirs by the same rule that we do.
func (t *sharedTable[R]) drop(records []R) error {
	for batch := range slices.Chunk(records, batchSize) {
		rows, err := t.asRows(batch)
		if err == nil {
			err = t.db.shared.remote.Drop(rows)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
