package fastpath

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/httpx/wire"
	"spillway/internal/testing/testkit"
)

func TestAnswersAreFramed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := connect(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header()[r.URL.Path[1:]] = []string{"one\r\nSet-Cookie: a", "two"}
			switch r.URL.Path {
			case "/Sized":
				w.Header().Set("Content-Length", "4")
			case "/Silent":
				return
			case "/Unchanged":
				w.WriteHeader(http.StatusNotModified)
			case "/Ranged":
				http.ServeContent(w, r, "", time.Time{}, strings.NewReader("abcd"))
			}
			for _, piece := range []string{"ab", "", "cd", "ef"} {
				_, _ = io.WriteString(w, piece) // some are past the length
			}
		})
		last := ""
		for _, want := range []struct {
			name, body string
			status     int
		}{
			{"Sized", "abcd", 200}, {"Unsized", "abcdef", 200}, {"Unchanged", "", 304},
			{"Silent", "", 200}, {"Ranged", "bc", 206}, {"Sized", "abcd", 200},
		} {
			time.Sleep(time.Second)
			c.send(get("/"+want.name, "Range: bytes=1-2"))
			response, body := c.answer()
			h := response.Header
			if response.StatusCode != want.status || body != want.body || h[last] != nil ||
				strings.Join(h[want.name], "|") != "one  Set-Cookie: a|two" ||
				h.Get("Date") != time.Now().UTC().Format(http.TimeFormat) {
				t.Errorf("%s: %s, %v, %q", want.name, response.Status, h, body)
			}
			last = want.name
		}
	})
}

func TestABrokenAnswerEndsItsConnection(t *testing.T) {
	panics := testkit.ExpectPanics(t)
	for name, panicked := range map[string]any{"short": nil, "aborted": http.ErrAbortHandler, "panicking": "a fault"} {
		synctest.Test(t, func(t *testing.T) {
			c, _ := connect(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Length", "4")
				w.Header().Set("Content-Type", "text/plain")
				_, _ = io.WriteString(w, "ab")
				if panicked != nil {
					panic(panicked)
				}
			})
			c.send(get("/a"))
			if rest, took := c.rest(); !strings.HasSuffix(rest, "\r\n\r\nab") || took != 0 {
				t.Errorf("%s: closed after %v and %q", name, took, rest)
			}
		})
		if reported := len(panics) > 0 && (<-panics).Value == panicked; reported != (name == "panicking") {
			t.Errorf("%s: reported is %v", name, reported)
		}
	}
}

func TestEveryWaitHasALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silent, _ := connect(t, describe)
		if _, took := silent.rest(); took != readTimeout {
			t.Errorf("a silent client was kept for %v", took)
		}

		idle, _ := connect(t, describe)
		idle.send(get("/a"))
		idle.answer()
		if _, took := idle.rest(); took != idleTimeout {
			t.Errorf("an idle client was kept for %v", took)
		}

		began, failed := time.Now(), make(chan error)
		stalled, _ := connect(t, func(w http.ResponseWriter, _ *http.Request) {
			_, err := w.Write(make([]byte, maxHeld+1))
			failed <- err
		})
		stalled.send(get("/a"))
		if err := <-failed; err == nil || time.Since(began) != wire.StallTimeout {
			t.Errorf("a write to a stalled client gave %v after %v", err, time.Since(began))
		}
	})
}

func TestASlowHandlerLearnsThatItsClientHasGone(t *testing.T) {
	for _, byServer := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			ended := make(chan struct{})
			c, server := connect(t, func(_ http.ResponseWriter, r *http.Request) {
				<-r.Context().Done()
				close(ended)
			})
			began := time.Now()
			c.send(get("/a"))
			synctest.Wait()
			if byServer {
				_ = server.Close()
			} else {
				_ = c.Close()
			}
			if <-ended; time.Since(began) != watchAfter {
				t.Errorf("it took %v", time.Since(began))
			}
		})
	}
}

func TestRequestsFollowASlowHandler(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := connect(t, func(w http.ResponseWriter, r *http.Request) {
			select {
			case <-time.After(idleTimeout + time.Second):
				describe(w, r)
			case <-r.Context().Done():
			}
		})
		c.send(get("/a"), get("/early"))
		_, first := c.answer()
		_, second := c.answer()
		time.Sleep(idleTimeout - time.Second)
		c.send(get("/late"))
		_, third := c.answer()
		if got := first + second + third; got != "fast /afast /earlyfast /late" {
			t.Errorf("the answers are %q", got)
		}
		if _, took := c.rest(); took != idleTimeout {
			t.Errorf("the client was then kept for %v", took)
		}
	})
}
