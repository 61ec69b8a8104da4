package safetext

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAPeersTextCannotMoveTheCursor(t *testing.T) {
	assert.Equal(t, `é \x1b[2J\r\n\u202e`, Printable("é \x1b[2J\r\n\u202e"))
}
