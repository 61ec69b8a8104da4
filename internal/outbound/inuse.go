package outbound

import "github.com/parley-agents/parley/internal/net/paths"

// PathsInUse returns, by peer, the path that carried its latest reply.
func (c *Client) PathsInUse() map[string]paths.Use {
	c.mu.Lock()
	defer c.mu.Unlock()
	uses := map[string]paths.Use{}
	for name, l := range c.links {
		if use, ok := l.current().paths.InUse(); ok {
			uses[name] = use
		}
	}
	return uses
}
