package store

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/parley-agents/parley/internal/base/fault"
)

// keepExpired is how long a record outlives its expiry, so that setting the
// clock back does not bring a revoked token to life.
const keepExpired = 24 * time.Hour

// A Record is a row of a table, stored as JSON.
type Record interface {
	Key() string
	Expiry() time.Time
}

// Lasting is embedded in a Record that never expires.
type Lasting struct{}

// Expiry implements [Record].
func (Lasting) Expiry() time.Time { return time.Unix(1<<35, 0) }

// A Table is safe for concurrent use.
type Table[R Record] struct {
	db   *DB
	name []byte

	writing sync.Mutex // orders writers, without holding up readers for the disk
	mu      sync.RWMutex
	rows    map[string]R

	shared *sharedTable[R] // nil unless replicas share the table
}

// OpenTable reads the table of that name into memory. [DB.Sync] calls onChange,
// which may be nil, with the records that other replicas wrote.
func OpenTable[R Record](db *DB, name string, onChange func([]R)) (*Table[R], error) {
	t, err := OpenLocalTable[R](db, name)
	if err != nil || db.shared == nil {
		return t, err
	}
	t.shared = &sharedTable[R]{Table: t, onChange: onChange}
	db.shared.tables[name] = t.shared
	return t, db.guard(func() error { return db.bolt.View(t.shared.loadVersions) })
}

// OpenLocalTable is OpenTable for a table that replicas do not share.
func OpenLocalTable[R Record](db *DB, name string) (*Table[R], error) {
	t := &Table[R]{db: db, name: []byte(name), rows: map[string]R{}}
	return t, db.guard(func() error { return db.bolt.View(t.load) })
}

func (t *Table[R]) load(tx *bolt.Tx) error {
	bucket := tx.Bucket(t.name)
	if bucket == nil {
		return nil
	}
	return bucket.ForEach(func(_, value []byte) error {
		var row R
		if json.Unmarshal(value[crc32.Size:], &row) != nil {
			return fmt.Errorf("a row of %s is corrupt", t.name)
		}
		t.rows[row.Key()] = row
		return nil
	})
}

// checksum goes before each row, since bbolt checks only its own first pages.
// It covers the table's name, or a table with a damaged one would seem empty.
func checksum(table, data []byte) []byte {
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.ChecksumIEEE(table), crc32.IEEETable, data))
}

func checkRows(table []byte, bucket *bolt.Bucket) error {
	if bytes.Equal(table, metaBucket) {
		return nil
	}
	return bucket.ForEach(func(_, value []byte) error {
		if len(value) < crc32.Size || !bytes.HasPrefix(value, checksum(table, value[crc32.Size:])) {
			return fmt.Errorf("a row of %.64q is corrupt", table)
		}
		return nil
	})
}

// Get returns the record with that key, expired or not.
func (t *Table[R]) Get(key string) (R, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	row, ok := t.rows[key]
	return row, ok
}

// Live returns the records that have not expired, in no order.
func (t *Table[R]) Live() []R {
	now := t.db.now()
	return slices.DeleteFunc(t.All(), func(row R) bool { return !row.Expiry().After(now) })
}

// Len returns the number of records, expired or not.
func (t *Table[R]) Len() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.rows)
}

// All returns the records, expired or not, in no order.
func (t *Table[R]) All() []R {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.rows))
}

// Put stores all of the records or none.
func (t *Table[R]) Put(rows ...R) error {
	if t.shared != nil {
		_, err := t.shared.swap(rows, func(R) bool { return true })
		return err
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	return t.put(rows)
}

// Find is Get for a record that another replica may have written a moment ago.
// On a miss it is a [DB.Sync].
func (t *Table[R]) Find(key string) (row R, ok bool, err error) {
	if row, ok = t.Get(key); ok || t.shared == nil {
		return row, ok, nil
	}
	err = t.db.Sync()
	row, ok = t.Get(key)
	return row, ok, err
}

// Update stores row if replaces accepts the record that has its key now. No writer on
// any replica changes that record in between. Update reports whether it stored row.
func (t *Table[R]) Update(row R, replaces func(old R, found bool) bool) (bool, error) {
	wanted := func(R) bool { return replaces(t.Get(row.Key())) }
	if t.shared != nil {
		return t.shared.swap([]R{row}, wanted)
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	if !wanted(row) {
		return false, nil
	}
	err := t.put([]R{row})
	return err == nil, err
}

// PutIf is Update for many records of a shared table, a batch at a time.
func (t *Table[R]) PutIf(records []R, wanted func(R) bool) error {
	for batch := range slices.Chunk(records, batchSize) {
		if _, err := t.shared.swap(batch, wanted); err != nil {
			return err
		}
	}
	return nil
}

func (t *Table[R]) put(rows []R) error {
	return t.write(rows, t.putRow, func(row R) { t.rows[row.Key()] = row })
}

func (t *Table[R]) putRow(bucket *bolt.Bucket, row R) error {
	data, err := json.Marshal(row)
	if err != nil {
		return err
	}
	return bucket.Put([]byte(row.Key()), append(checksum(t.name, data), data...))
}

// Sweep deletes the records that expired long ago.
func (t *Table[R]) Sweep() error {
	t.writing.Lock() // before choosing, or a record that is renewed meanwhile would be deleted
	defer t.writing.Unlock()
	horizon := t.db.now().Add(-keepExpired)
	old := slices.DeleteFunc(t.All(), func(row R) bool { return row.Expiry().After(horizon) })
	return t.remove(old)
}

// Delete removes all of the records or none. Another replica may bring one back, so
// to withdraw something for good, store a record that says so.
func (t *Table[R]) Delete(rows ...R) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	return t.remove(rows)
}

func (t *Table[R]) remove(rows []R) error {
	if t.shared != nil {
		if err := t.shared.drop(rows); err != nil {
			return err
		}
	}
	return t.write(rows, func(bucket *bolt.Bucket, row R) error {
		if beside := bucket.Tx().Bucket(versionsName(t.name)); beside != nil {
			if err := beside.Delete([]byte(row.Key())); err != nil {
				return err
			}
		}
		return bucket.Delete([]byte(row.Key()))
	}, func(row R) {
		delete(t.rows, row.Key())
		if t.shared != nil {
			delete(t.shared.versions, row.Key())
		}
	})
}

// write is called with t.writing held.
func (t *Table[R]) write(rows []R, onDisk func(*bolt.Bucket, R) error, inMemory func(R)) error {
	if len(rows) == 0 {
		return nil
	}
	err := t.db.bolt.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(t.name)
		for i := 0; err == nil && i < len(rows); i++ {
			err = onDisk(bucket, rows[i])
		}
		return err
	})
	if err != nil {
		return fault.StoreUnavailable.Errorf("cannot write %s: %w", t.db.path, err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, row := range rows {
		inMemory(row)
	}
	return nil
}
