package replay

import "math/bits"

// A set holds uniform hashes other than 0 in 10 to 15 bytes each, half of what
// a map takes. The zero value is empty.
type set struct {
	slots []uint64
	count int
}

// slot returns the place where id is, or else where it belongs.
func (s *set) slot(id uint64) *uint64 {
	size := uint64(len(s.slots))
	i, _ := bits.Mul64(id, size)
	for s.slots[i] != id && s.slots[i] != 0 {
		i++
		if i == size {
			i = 0
		}
	}
	return &s.slots[i]
}

func (s *set) has(id uint64) bool { return s.count > 0 && *s.slot(id) == id }

// add takes an id that s does not have.
func (s *set) add(id uint64) {
	s.count++
	if s.count*5 > len(s.slots)*4 {
		old := s.slots
		s.slots = make([]uint64, max(8, len(old)*3/2))
		for _, id := range old {
			if id != 0 {
				*s.slot(id) = id
			}
		}
	}
	*s.slot(id) = id
}
