package redisconn

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// fake answers each command, given in lower case, with a reply in RESP 2. It stands for states that a real Redis passes
// through too quickly, such as Sentinels that disagree.
func fake(t *testing.T, answer func(command string) string) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	var serving sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() {
				defer conn.Close()
				r := bufio.NewReader(conn)
				for command := readCommand(r); command != ""; command = readCommand(r) {
					reply := "+OK\r\n"
					if strings.HasPrefix(command, "hello") {
						reply = "-ERR unknown command\r\n"
					} else if !strings.HasPrefix(command, "client") && !strings.HasPrefix(command, "auth") {
						reply = answer(command)
					}
					_, _ = io.WriteString(conn, reply)
				}
			})
		}
	})
	return listener.Addr().String()
}

func readCommand(r *bufio.Reader) string {
	var count, size int
	_, _ = fmt.Fscanf(r, "*%d\r\n", &count)
	words := make([]string, count)
	for i := range words {
		_, _ = fmt.Fscanf(r, "$%d\r\n%s\r\n", &size, &words[i])
	}
	return strings.ToLower(strings.Join(words, " "))
}

func list(words ...string) string {
	reply := fmt.Sprintf("*%d\r\n", len(words))
	for _, word := range words {
		reply += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
	}
	return reply
}

func always(reply string) func(string) string { return func(string) string { return reply } }

func open(t *testing.T, url string) *Conn {
	c, err := Open(url, slog.New(slog.DiscardHandler))
	testkit.Check(t, err)
	t.Cleanup(c.Close)
	return c
}

// found says which prefix and server are in use, or why none is.
func found(c *Conn) string {
	clients, err := c.Clients()
	if err != nil {
		return err.Error()
	}
	return clients.Prefix + " at " + clients.address
}

func TestTheKindOfServerIsToldFromItsAnswer(t *testing.T) {
	single, other := fake(t, always(list("", ""))), fake(t, always(list("", "")))
	for hosts, want := range map[string]string{
		single:               plainPrefix + " at " + single,
		single + "," + other: "not in cluster mode",
		fake(t, always("-CROSSSLOT Keys differ\r\n")):                               slotPrefix + " at ",
		fake(t, always("-ERR unknown command 'mget'\r\n")):                          "if this is a Sentinel",
		fake(t, always("-ERR 'hush' is wrong, with args beginning with: hush\r\n")): "'***' is wrong",
	} {
		got := found(open(t, "redis://:hush@"+hosts))
		if !strings.Contains(got, want) || strings.Contains(got, "hush") {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// sentinelAt names a master on the port of the same number as its epoch, and no master at 0.
func sentinelAt(t *testing.T, epoch *atomic.Int64) string {
	return fake(t, func(command string) string {
		switch number := fmt.Sprint(epoch.Load()); {
		case number == "0":
			return "*-1\r\n"
		case strings.HasPrefix(command, "sentinel master"):
			return list("config-epoch", number)
		case strings.HasPrefix(command, "sentinel get-master"):
			return list("127.0.0.1", number)
		}
		return list()
	})
}

func TestTheSentinelWithTheLastFailoverIsBelieved(t *testing.T) {
	var behind, ahead atomic.Int64
	behind.Store(1)
	ahead.Store(2)
	c := open(t, "redis://"+sentinelAt(t, &behind)+","+sentinelAt(t, &ahead)+"?master_name=main")
	await := func(port string, fails bool) {
		testkit.Eventually(t, "the master is on port "+port, func() bool {
			return strings.HasSuffix(found(c), ":"+port) && (c.SentinelError() != nil) == fails
		})
	}
	await("2", false)
	behind.Store(3)
	await("3", false)
	ahead.Store(0)
	behind.Store(0)
	await("3", true) // the last one stays in use
	if got := c.SentinelError().Error(); !strings.Contains(got, `no master named "main"`) {
		t.Error(got)
	}
}
