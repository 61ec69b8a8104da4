package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// An epoch is a period in which Redis has lost no data. It is named by the time, in Unix microseconds, at
// which a replica found that there was no epoch. Its key never expires, so a new value means that records may be gone.
func (s *sealer) epochKeys() []string {
	return []string{s.slot + "parley:v1:epoch", s.slot + "parley:v1:server"}
}

// beginEpoch returns the epoch. It begins one if there is none, if keys were
// evicted, or if the data has passed to another process: a snapshot, or a promoted
// standby, lacks the last writes. It always writes, since a full or read-only
// Redis answers reads.
var beginEpoch = redis.NewScript(`
local function info(section, pattern)
	local text = redis.pcall('INFO', section)
	return type(text) == 'string' and string.match(text, pattern) or ''
end
local server = info('server', 'run_id:(%x+)') .. ' ' .. info('stats', 'evicted_keys:(%d+)')
local before = redis.call('GETSET', KEYS[2], server)
local epoch = redis.call('GET', KEYS[1])
if before ~= server or not string.match(epoch or '', '^[1-9]%d*$') then
	epoch = ARGV[1]
	redis.call('SET', KEYS[1], epoch)
end
return epoch`)

// checkEpochOnConnect checks the epoch on each new connection, which may lead to another Redis process. A
// server that refuses the script, such as a Sentinel or a node without our slot, would refuse a mark too.
func checkEpochOnConnect(keys []string, now func() time.Time) func(context.Context, *redis.Conn) error {
	return func(ctx context.Context, conn *redis.Conn) error {
		err := beginEpoch.Eval(ctx, conn, keys, now().UnixMicro()).Err()
		if _, refused := errors.AsType[redis.Error](err); refused {
			return nil
		}
		return err
	}
}

// Epoch returns the present epoch, or the reason why a write would fail.
func (r *Redis) Epoch() (epoch int64, err error) {
	err = r.do(func(ctx context.Context) (err error) {
		epoch, err = beginEpoch.Run(ctx, r.client, r.epochKeys(), r.opts.Now().UnixMicro()).Int64()
		return err
	})
	if err == nil {
		r.failed.Store(false)
	}
	return epoch, err
}
