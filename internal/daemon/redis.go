package daemon

import (
	"time"

	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/redisreplay"
)

// openRedis gives the gate the store that the configuration names, if any.
func (d *Daemon) openRedis(gate *inbound.Gate) (err error) {
	if d.first.Store.Address == "" {
		return nil
	}
	d.redis, err = redisreplay.Open(redisreplay.Options{
		Server: d.first.Store, Roots: d.first.Roots, StateFile: d.opts.Home.Path("redis.json"), Now: d.opts.Now,
		Skew: func() time.Duration { return time.Duration(d.self.Trust.Load().Config.ClockSkew) },
	})
	if err != nil {
		return err
	}
	d.onRelease(d.redis.Close)
	gate.Nonces = d.redis
	d.report("store", d.redis.Check(d.stopping))
	return nil
}

// watchRedis keeps the status current. It runs apart from maintain, which a
// silent server must not hold up.
func (d *Daemon) watchRedis() {
	for d.redis != nil {
		select {
		case <-d.stopping.Done():
			return
		case <-time.After(tick):
		}
		if err := d.redis.Check(d.stopping); d.stopping.Err() == nil {
			d.report("store", err)
		}
	}
}
