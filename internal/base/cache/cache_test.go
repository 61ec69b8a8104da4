package cache

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestPutGetDrop(t *testing.T) {
	c := New[string, int](2)
	c.Put("a", 1)
	c.Put("b", 2)
	c.Put("b", 3)
	assert.Equal(t, map[string]int{"a": 1, "b": 3}, c.entries, "replacing evicts nothing")
	c.Drop(func(_ string, v int) bool { return v == 1 })
	_, ok := c.Get("a")
	assert.False(t, ok)
	c.Put("c", 4)
	c.Put("d", 5)
	v, _ := c.Get("d")
	assert.Equal(t, 5, v)
	assert.Len(t, c.entries, 2)
}

func TestBoundHoldsUnderConcurrentUse(t *testing.T) {
	c := New[int, int](16)
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			for i := range 1000 {
				c.Put(i, -i)
				if v, ok := c.Get(i); ok {
					assert.Equal(t, -i, v)
				}
				c.Drop(func(k, _ int) bool { return k%7 == 0 })
			}
		})
	}
	group.Wait()
	assert.Len(t, c.entries, 16)
}
