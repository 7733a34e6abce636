package h2_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/httpx/wire"
	"spillway/internal/testing/testkit"
)

// The server queues no answer, so a peer that reads none gets one frame in, and then loses its connection.
func TestAFloodWhoseAnswersAreNotReadIsCutOff(t *testing.T) {
	for name, say := range map[string]func(p peer, id uint32) error{
		"pings":        func(p peer, _ uint32) error { return p.WritePing(false, [8]byte{}) },
		"settings":     func(p peer, _ uint32) error { return p.WriteSettings() },
		"bad requests": func(p peer, id uint32) error { return p.ask(id, get[:2]...) },
	} {
		synctest.Test(t, func(t *testing.T) {
			p, began, taken := connect(t, echo), time.Now(), uint32(0)
			for taken < 1000 && say(p, 2*taken+1) == nil {
				taken++
			}
			if taken != 1 || time.Since(began) != wire.StallTimeout {
				t.Errorf("%d %s were taken in %v", taken, name, time.Since(began))
			}
		})
	}
}

func TestAFloodOfContinuationsIsCutOff(t *testing.T) {
	for _, fragment := range [][]byte{nil, block("a", "b"), block("a", string(make([]byte, 16_000)))} {
		synctest.Test(t, func(t *testing.T) {
			p, sent := connect(t, echo), make(chan int)
			testkit.Check(t, p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block(get...)}))
			go func() {
				count := 0
				for count < 1000 && p.WriteContinuation(1, false, fragment) == nil {
					count++
				}
				sent <- count
			}()
			p.expect("goaway ENHANCE_YOUR_CALM", "EOF")
			if count := <-sent; count > 256 || count*len(fragment) > 96<<10 {
				t.Errorf("%d frames of %d bytes were taken", count, len(fragment))
			}
		})
	}
}

func TestTooManySettingsInOneFrame(t *testing.T) {
	dial(t, serve(t, time.Minute, echo), make([]http2.Setting, 101)...).expect("goaway PROTOCOL_ERROR")
}

func TestPingsDoNotKeepAnIdleConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := connect(t, echo), time.Now()
		go func() {
			for i := 0; i < 100 && p.WritePing(false, [8]byte{}) == nil; i++ {
				time.Sleep(7 * time.Second)
			}
		}()
		if p.expect("goaway NO_ERROR", "EOF"); time.Since(began) != time.Minute {
			t.Errorf("it was kept for %v", time.Since(began))
		}
		time.Sleep(time.Minute) // for the last ping
	})
}

// This is the rapid reset, by which a peer would start handlers without limit.
func TestStreamsThatAreResetStillCount(t *testing.T) {
	var running atomic.Int64
	stuck := make(chan struct{})
	defer close(stuck)
	p := dial(t, serve(t, time.Minute, func(_ http.ResponseWriter, r *http.Request) {
		<-r.Context().Done()
		running.Add(1)
		<-stuck
	}))
	for id := uint32(1); id < 2*257; id += 2 {
		testkit.Check(t, errors.Join(p.ask(id, get...), p.WriteRSTStream(id, http2.ErrCodeCancel)))
	}
	if got := p.next(); got != "reset REFUSED_STREAM" {
		t.Errorf("got %s", got)
	}
	testkit.Eventually(t, "each handler has been told", func() bool { return running.Load() == 256 })
}

func TestAClosedWindowAndAnIdleConnectionTimeOut(t *testing.T) {
	failed := make(chan error, 1)
	p := dial(t, serve(t, 500*time.Millisecond, func(w http.ResponseWriter, _ *http.Request) {
		_, err := w.Write(make([]byte, 10_000))
		failed <- err
	}), http2.Setting{ID: http2.SettingInitialWindowSize})
	testkit.Check(t, p.ask(1, get...))
	got := []string{p.next(), p.next(), p.next()}
	if err := <-failed; !errors.Is(err, os.ErrDeadlineExceeded) ||
		fmt.Sprint(got) != "[200 reset INTERNAL_ERROR goaway NO_ERROR]" {
		t.Errorf("the handler gets %v, and the peer %q", err, got)
	}
}
