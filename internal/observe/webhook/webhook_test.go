package webhook

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

type backEnd func(*http.Request) (*http.Response, error)

func (b backEnd) RoundTrip(r *http.Request) (*http.Response, error) { return b(r) }

func newSender(log io.Writer, back backEnd) *Sender {
	settings := &config.Config{Server: config.Server{Webhook: "http://back.test/s3cret", WebhookSecret: "s3cret"}}
	s := New(func() *config.Config { return settings }, slog.New(slog.NewTextHandler(log, nil)))
	s.client.Transport = back
	return s
}

func TestRetriesAreBoundedAndInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		var times []time.Duration
		start, bodies := time.Now(), map[string]bool{}
		s := newSender(&log, func(r *http.Request) (*http.Response, error) {
			body, _ := io.ReadAll(r.Body)
			times, bodies[string(body)] = append(times, time.Since(start)), true
			switch {
			case bytes.Contains(body, []byte("slow")):
				<-r.Context().Done()
				return nil, r.Context().Err()
			case bytes.Contains(body, []byte("failing")):
				return &http.Response{StatusCode: http.StatusInternalServerError, Body: http.NoBody}, nil
			}
			return &http.Response{StatusCode: http.StatusNoContent, Body: http.NoBody}, nil
		})
		for _, path := range []string{"failing", "slow", "fine"} {
			s.Send(Event{Path: path})
		}
		go s.Run(t.Context())
		time.Sleep(8 * time.Second)
		if got := fmt.Sprint(s.Problem()); got != "status 500" {
			t.Errorf("with an event lost, the problem is %s", got)
		}
		if time.Sleep(time.Hour); s.Problem() != nil {
			t.Errorf("with the next delivered, the problem is %v", s.Problem())
		}
		synctest.Wait()
		if got := fmt.Sprint(times); got != "[0s 1s 3s 7s 7s 13s 20s 29s 34s]" || len(bodies) != 3 {
			t.Errorf("%d bodies were sent, at %s", len(bodies), got)
		}
		if strings.Count(log.String(), "given up") != 2 || strings.Contains(log.String(), "s3cret") {
			t.Errorf("the log is:\n%s", &log)
		}
	})
}

func TestSendNeverWaits(t *testing.T) {
	var log bytes.Buffer
	s := newSender(&log, nil)
	for range queueSize + 1 {
		s.Send(Event{})
	}
	if strings.Count(log.String(), "dropped") != 1 {
		t.Errorf("the log is:\n%s", &log)
	}
}
