package h2_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/testing/testkit"
)

func TestBodiesShareAConnection(t *testing.T) {
	address := serve(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/unread" { // which must give its room back all the same
			echo(w, r)
		}
	})
	client, running := goClient(t, 0), new(sync.WaitGroup)
	post := func(path string, body io.Reader, want string) {
		response, err := client.Post("https://"+address+path, "text/plain", body)
		if err != nil {
			t.Error(err)
			return
		}
		defer response.Body.Close()
		if got, err := io.ReadAll(response.Body); err != nil || string(got) != want {
			t.Errorf("got %.40q, not %.40q: %v", got, want, err)
		}
	}
	for _, size := range []int{1, 16384, 65535, 65536, 300_000, 1 << 20, 1<<20 + 1} {
		text := strings.Repeat("0123456", size)[:size]
		stated, unstated := fmt.Sprint(size, " bytes: ", text), "-1 bytes: "+text
		if size > 1<<20 {
			stated, unstated = "http: request body too large\n", "http: request body too large\n"
		}
		running.Go(func() { post("/", strings.NewReader(text), stated) })
		running.Go(func() { post("/", io.MultiReader(strings.NewReader(text)), unstated) })
		running.Go(func() {
			for range 10 {
				post("/unread", strings.NewReader(text), "")
			}
		})
	}
	running.Wait()
}

func TestABodyMayNotOverrunItsWindows(t *testing.T) {
	address := serve(t, time.Minute, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	fill := func(p peer, id uint32, size int) {
		testkit.Check(t, p.begin(id))
		for range 4 {
			testkit.Check(t, p.WriteData(id, false, make([]byte, size)))
		}
	}
	p := dial(t, address)
	fill(p, 1, 16384)
	p.expect("reset FLOW_CONTROL_ERROR")

	p = dial(t, address)
	for _, id := range []uint32{1, 3, 5, 7} {
		fill(p, id, 16383)
	}
	testkit.Check(t, errors.Join(p.begin(9), p.WriteData(9, false, make([]byte, 17))))
	p.expect("goaway FLOW_CONTROL_ERROR")
}

func TestABodyIsAskedForAndThenAwaitedOnlySoLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := connect(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).SetWriteDeadline(time.Time{})
			echo(w, r)
		}), time.Now()
		testkit.Check(t, p.begin(1, "expect", "100-continue"))
		if p.expect("100", "400", "reset NO_ERROR"); time.Since(began) != time.Minute {
			t.Errorf("it was awaited for %v", time.Since(began))
		}
		// What was on its way is ignored.
		testkit.Check(t, errors.Join(p.WriteData(1, false, []byte("late")), p.ask(1, "a", "b"), p.ask(3, get...)))
		p.expect("200")
	})
}

func TestABodyThatIsCutShortIsAnError(t *testing.T) {
	failed := make(chan error)
	address := serve(t, time.Minute, func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.ReadAll(r.Body)
		failed <- err
	})
	for name, end := range map[string]func(peer) error{
		"an early end": func(p peer) error { return p.WriteData(1, true, nil) },
		"a trailer":    func(p peer) error { return p.ask(1, "a", "b") },
		"a reset":      func(p peer) error { return p.WriteRSTStream(1, http2.ErrCodeCancel) },
		"a close":      func(p peer) error { return p.conn.CloseWrite() },
	} {
		p := dial(t, address)
		testkit.Check(t, errors.Join(p.begin(1, "content-length", "2"), p.WriteData(1, false, []byte("a")), end(p)))
		if <-failed == nil {
			t.Errorf("the body passed after %s", name)
		}
	}
}
