package redisstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/parley-agents/parley/internal/state/store"
)

// The rows of all tables are in one Redis hash. Each value is the row's version, padded so that it sorts as
// text, and then the encrypted row. A sorted set, the feed, has the serial number of each row's last change.
const (
	versionDigits = 19
	pageSize      = 256
)

// Rows holds the rows of the tables that replicas share. It implements [store.Remote].
type Rows struct {
	redis    *Redis
	keys     []string
	onForged func(rows int)
}

// NewRows returns the rows in r. It tells onForged how many it has deleted because no replica wrote them.
func NewRows(r *Redis, onForged func(rows int)) *Rows {
	return &Rows{r, []string{r.ownKey("rows"), r.ownKey("feed"), r.ownKey("serial"), r.epochKeys()[0]}, onForged}
}

// prelude is shared by the scripts that change rows. Each row takes three arguments: field, version and value.
const prelude = `
local function version(i) return string.sub(redis.call('HGET', KEYS[1], ARGV[i]) or '', 1, 19) end
local function put(i)
	redis.call('ZADD', KEYS[2], redis.call('INCR', KEYS[3]), ARGV[i])
	redis.call('HSET', KEYS[1], ARGV[i], ARGV[i+2])
end
`

var (
	swapRows = redis.NewScript(prelude + `
for i = 1, #ARGV, 3 do if version(i) > ARGV[i+1] then return 0 end end
for i = 1, #ARGV, 3 do put(i) end
return 1`)

	offerRows = redis.NewScript(prelude + `
for i = 1, #ARGV, 3 do if version(i) < ARGV[i+1] then put(i) end end
return 1`)

	dropRows = redis.NewScript(prelude + `
for i = 1, #ARGV, 3 do
	if version(i) <= ARGV[i+1] then
		redis.call('ZREM', KEYS[2], ARGV[i])
		redis.call('HDEL', KEYS[1], ARGV[i])
	end
end
return 1`)

	// readRows returns the epoch, the serial that it read from and to, and then fields and values.
	// If the hash and the feed disagree, it begins again from nothing.
	readRows = redis.NewScript(`
if redis.call('HLEN', KEYS[1]) ~= redis.call('ZCARD', KEYS[2]) then redis.call('DEL', KEYS[1], KEYS[2], KEYS[4]) end
local epoch, from = redis.call('GET', KEYS[4]) or '0', ARGV[2]
if epoch ~= ARGV[1] or tonumber(redis.call('GET', KEYS[3]) or 0) < tonumber(from) then from = '0' end
local reply = {epoch, from, from}
local feed = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. from, '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[3])
for i = 1, #feed, 2 do
	reply[3] = feed[i+1]
	reply[#reply+1] = feed[i]
	reply[#reply+1] = redis.call('HGET', KEYS[1], feed[i]) or ''
end
return reply`)

	// rejectRows deletes forged rows. It ends the epoch, so that replicas restore the rows that were
	// overwritten.
	rejectRows = redis.NewScript(`
redis.call('ZREM', KEYS[2], unpack(ARGV))
redis.call('HDEL', KEYS[1], unpack(ARGV))
return redis.call('DEL', KEYS[4])`)
)

func digits(version int64) string { return fmt.Sprintf("%0*d", versionDigits, version) }

func (r *Rows) encode(row store.Row) (field, value string) {
	name, version := row.Table+"\n"+row.Key, digits(row.Version)
	field = r.redis.hashName("row " + name)
	// A quoted key has no line break.
	return field, version + r.redis.seal(field+version, fmt.Appendf(nil, "%s\n%q\n%s", row.Table, row.Key, row.Data))
}

func (r *Rows) decode(field, value string) (store.Row, bool) {
	version := value[:min(len(value), versionDigits)]
	plain, ok := r.redis.open(field+version, value[len(version):])
	parts := strings.SplitN(string(plain), "\n", 3)
	if !ok || len(parts) != 3 {
		return store.Row{}, false
	}
	key, errKey := strconv.Unquote(parts[1])
	number, errVersion := strconv.ParseInt(version, 10, 64)
	return store.Row{Table: parts[0], Key: key, Version: number, Data: []byte(parts[2])}, errKey == nil && errVersion == nil
}

// change runs a script over rows. against gives the version that the script compares with the stored one.
func (r *Rows) change(script *redis.Script, rows []store.Row, against func(i int) int64) (done bool, err error) {
	var args []any
	for i, row := range rows {
		field, value := r.encode(row)
		args = append(args, field, digits(against(i)), value)
	}
	err = r.redis.do(func(ctx context.Context) (err error) {
		done, err = script.Run(ctx, r.redis.client, r.keys, args...).Bool()
		return err
	})
	return done, err
}

// Swap implements [store.Remote].
func (r *Rows) Swap(rows []store.Row, known []int64) (bool, error) {
	return r.change(swapRows, rows, func(i int) int64 { return known[i] })
}

// Offer implements [store.Remote].
func (r *Rows) Offer(rows []store.Row) error {
	_, err := r.change(offerRows, rows, func(i int) int64 { return rows[i].Version })
	return err
}

// Drop implements [store.Remote].
func (r *Rows) Drop(rows []store.Row) error {
	_, err := r.change(dropRows, rows, func(i int) int64 { return rows[i].Version })
	return err
}

// Changes implements [store.Remote]. A row that no replica sealed is deleted.
func (r *Rows) Changes(after store.Position) (store.Changes, error) {
	changes, forged, err := r.read(after)
	if err == nil && changes.Next.Epoch == 0 {
		if _, err = r.redis.Epoch(); err == nil {
			changes, forged, err = r.read(after)
		}
	}
	if err == nil && len(forged) > 0 {
		err = r.redis.do(func(ctx context.Context) error { return rejectRows.Run(ctx, r.redis.client, r.keys, forged...).Err() })
		if err == nil {
			r.onForged(len(forged))
		}
	}
	return changes, err
}

func (r *Rows) read(after store.Position) (c store.Changes, forged []any, err error) {
	err = r.redis.do(func(ctx context.Context) error {
		reply, err := readRows.Run(ctx, r.redis.client, r.keys, after.Epoch, after.Serial, pageSize).StringSlice()
		if err != nil {
			return err
		}
		var from int64
		if _, err := fmt.Sscan(strings.Join(reply[:min(len(reply), 3)], " "), &c.Next.Epoch, &from, &c.Next.Serial); err != nil || len(reply) < 3 || len(reply)%2 == 0 {
			return errors.New("its epoch or its feed is not parley's")
		}
		c.Anew, c.More = c.Next.Epoch != after.Epoch || from != after.Serial, len(reply[3:]) == 2*pageSize
		for pair := range slices.Chunk(reply[3:], 2) {
			if row, ok := r.decode(pair[0], pair[1]); ok {
				c.Rows = append(c.Rows, row)
			} else {
				forged = append(forged, pair[0])
			}
		}
		return nil
	})
	return c, forged, err
}
