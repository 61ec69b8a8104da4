// Package store keeps records that must survive a crash, until they expire.
//
// A write is on disk before it returns. Reads come from memory, so a call never
// waits for the disk. With replicas, a write goes to the [Remote] first. Each
// replica's file holds a full copy, from which an emptied Remote is refilled.
//
// Start with [Open] and [OpenTable].
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strconv"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/statefile"
)

const version = 1

var metaBucket, versionKey = []byte("meta"), []byte("version")

// A DB is one file of tables.
type DB struct {
	path string
	bolt *bolt.DB
	now  func() time.Time

	shared *sharing // nil without replicas
}

// Open opens the file at path, and creates it if it is missing. If remote is not nil,
// the tables write through to it. Then open them all before the first [DB.Sync].
func Open(path string, now func() time.Time, remote Remote) (*DB, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, fault.StoreUnavailable.Errorf("cannot create %s: %w", path, err)
		}
	} else if err == nil && info.Size() == 0 {
		// bbolt would start afresh, and every revocation would be forgotten.
		return nil, fault.StateDamaged.Errorf("%s is empty", path)
	}
	db := &DB{path: path, now: now}
	if remote != nil {
		db.shared = &sharing{remote: remote, tables: map[string]follower{}}
	}
	found := 0
	err = db.guard(func() (err error) {
		if db.bolt, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second}); err != nil {
			return err
		}
		return db.bolt.View(func(tx *bolt.Tx) (err error) {
			found, err = strconv.Atoi(string(tx.Bucket(metaBucket).Get(versionKey)))
			if err != nil || found != version {
				return err
			}
			return tx.ForEach(checkRows)
		})
	})
	if err == nil {
		err = statefile.CheckVersion(path, found, version)
	}
	if err != nil {
		if db.bolt != nil {
			db.bolt.Close()
		}
		return nil, err
	}
	return db, nil
}

// create builds the file under another name, so that a crash leaves none or a whole one.
func create(path string) error {
	tmp := path + ".new"
	if err := os.Remove(tmp); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	defer os.Remove(tmp)
	db, err := bolt.Open(tmp, 0o600, nil)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		meta, err := tx.CreateBucket(metaBucket)
		if err != nil {
			return err
		}
		return meta.Put(versionKey, []byte(strconv.Itoa(version)))
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	if err := os.Rename(tmp, path); err != nil {
		return err
	}
	return statefile.SyncDir(path)
}

// guard reports a damaged file, on which bbolt panics or faults.
func (db *DB) guard(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
		if _, isIO := errors.AsType[*fs.PathError](err); isIO {
			err = fault.StoreUnavailable.Errorf("%w", err)
		} else if errors.Is(err, bolterrors.ErrTimeout) {
			err = fault.StoreUnavailable.Errorf("%s is in use", db.path).WithRemedy("Stop the program that has it open, such as another daemon.")
		} else if err != nil {
			err = fault.StateDamaged.Errorf("%s is damaged: %w", db.path, err)
		}
	}()
	return read()
}

// Close closes the file.
func (db *DB) Close() error { return db.bolt.Close() }
