// Package webhook posts signed events, in order, and never in the media's way.
package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/observe/health"
	"spillway/internal/observe/logs"
)

const (
	queueSize = 1024
	attempts  = 4
	timeout   = 5 * time.Second
	// lastWords is how long the events that are left at shutdown may take.
	lastWords = 300 * time.Millisecond
)

// Event is the body of a request.
type Event struct {
	// ID stays the same when a delivery is tried again.
	ID   string    `json:"id"`
	Type string    `json:"type"`
	Time time.Time `json:"time"`
	Path string    `json:"path"`
	// Client is the publisher that an event of a source is about.
	Client uint64         `json:"client_id,omitempty"`
	Role   string         `json:"role,omitempty"`
	Cause  string         `json:"cause,omitempty"`
	Health *health.Report `json:"health,omitempty"`
}

// Sender queues events for Run.
type Sender struct {
	config func() *config.Config
	log    *slog.Logger
	queue  chan Event
	client *http.Client
	// lost says why an event was, until one has been delivered.
	lost atomic.Pointer[error]
}

// New returns a sender that follows the settings of the moment.
func New(settings func() *config.Config, log *slog.Logger) *Sender {
	return &Sender{config: settings, log: log, queue: make(chan Event, queueSize), client: &http.Client{
		Timeout: timeout, Transport: &http.Transport{IdleConnTimeout: time.Second},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Problem returns why events are being lost, if they are. It is safe to show.
func (s *Sender) Problem() error {
	if cause := s.lost.Load(); cause != nil && s.config().Webhook != "" {
		return *cause
	}
	return nil
}

// Send never waits. If the queue is full, the event is lost, and that is logged.
func (s *Sender) Send(e Event) {
	if s.config().Webhook == "" {
		return
	}
	e.ID, e.Time = rand.Text(), time.Now().UTC()
	select {
	case s.queue <- e:
	default:
		s.lost.Store(new(errors.New("the back end is too far behind")))
		s.log.Error("a webhook event was dropped, as the back end is too far behind", "type", e.Type, "stream", e.Path)
	}
}

// Run delivers events until ctx ends, and then for a moment longer.
func (s *Sender) Run(ctx context.Context) {
	defer s.client.CloseIdleConnections()
	sending, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer contain.Task.OnDone(ctx, func() { contain.Task.After(lastWords, cancel) })()
	for sending.Err() == nil && (ctx.Err() == nil || len(s.queue) > 0) {
		select {
		case e := <-s.queue:
			s.deliver(sending, e)
		case <-ctx.Done():
		}
	}
}

func (s *Sender) deliver(ctx context.Context, e Event) {
	body, err := json.Marshal(e)
	for attempt := 0; body != nil && attempt < attempts && ctx.Err() == nil; attempt++ {
		if attempt > 0 {
			select {
			case <-time.After(time.Second / 2 << attempt):
			case <-ctx.Done():
			}
		}
		if err = s.post(ctx, body); err == nil {
			s.lost.Store(nil)
			return
		}
	}
	s.lost.Store(new(logs.WithoutURL(err)))
	s.log.Error("a webhook event was given up", "type", e.Type, "stream", e.Path, "cause", logs.WithoutURL(err))
}

func (s *Sender) post(ctx context.Context, body []byte) error {
	settings := s.config()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, settings.Webhook, bytes.NewReader(body))
	if err != nil {
		return err
	}
	mac := hmac.New(sha256.New, []byte(settings.WebhookSecret))
	mac.Write(body)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("X-Spillway-Signature", fmt.Sprintf("sha256=%x", mac.Sum(nil)))
	response, err := s.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return errors.New("status " + strconv.Itoa(response.StatusCode))
	}
	return nil
}
