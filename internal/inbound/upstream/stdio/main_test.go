//go:build unix

package stdio

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/parley-agents/parley/internal/wire/mcp"
)

// TestMain is also the stdio server that the tests run.
func TestMain(m *testing.M) {
	switch os.Args[len(os.Args)-1] {
	case "serve":
		serveStdio()
	case "linger":
		time.Sleep(time.Minute)
	default:
		goleak.VerifyTestMain(m)
	}
}

// serveStdio does what each method's name says, and answers with all that it knows.
func serveStdio() {
	var heard []string
	var held []mcp.Object
	answer := func(m mcp.Object) {
		result := map[string]any{"pid": os.Getpid(), "env": os.Environ(), "heard": heard, "method": m.Method()}
		os.Stdout.Write(mcp.Object{"jsonrpc": m["jsonrpc"], "id": m["id"], "result": mcp.Encode(result)}.Line())
	}
	progress := func(m mcp.Object) {
		os.Stdout.Write(mcp.Notification("notifications/progress", mcp.Object{"progressToken": m.At("params", "_meta", "progressToken")}).Line())
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		heard = append(heard, lines.Text())
		m, _ := mcp.ParseObject(lines.Bytes())
		switch m.Method() {
		case "hold":
			held = append(held, m)
			progress(m)
			continue
		case "release":
			for _, m := range held {
				answer(m)
			}
		case "announce":
			os.Stdout.Write(mcp.Notification("news", nil).Line())
		case "crash":
			os.Exit(3)
		case "flood":
			fmt.Print(strings.Repeat("x", 2*testLimit))
		case "chatter":
			fmt.Println("a banner")
			fmt.Fprint(os.Stderr, "\x1b[2J"+strings.Repeat("y", 1<<20)+"\n"+strings.Repeat("z\n", 5000))
		case "resist":
			signal.Ignore(syscall.SIGTERM)
			child := exec.Command(os.Args[0], "linger")
			child.ExtraFiles = []*os.File{must(os.OpenFile(m.Text("params", "fifo"), os.O_WRONLY, 0))}
			_ = child.Start()
			defer time.Sleep(time.Minute)
		}
		if m.IsRequest() {
			answer(m)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
