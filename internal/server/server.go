// Package server wires the parts together, and starts and stops them in order.
package server

import (
	"context"
	"crypto/rand"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/access/acmecert"
	"spillway/internal/access/auth"
	"spillway/internal/access/budget"
	"spillway/internal/access/clients"
	"spillway/internal/access/connguard"
	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/internal/media/ladder"
	"spillway/internal/media/record"
	"spillway/internal/media/stream"
	"spillway/internal/observe/logs"
	"spillway/internal/observe/stats"
	"spillway/internal/observe/webhook"
	"spillway/internal/transport/cluster"
	"spillway/internal/transport/demo"
	"spillway/internal/transport/relay"
	"spillway/internal/transport/rtmpserver"
	"spillway/web"
)

// Options are what a server is started with.
type Options struct {
	Source config.Source
	// Reading is what Source has just given.
	Reading *config.Reading
	Log     *slog.Logger
	// Level is set from the settings, at each reload too.
	Level   *slog.LevelVar
	Version string
}

// Server is a running one.
type Server struct {
	Options
	// Config holds the settings that it started with.
	Config *config.Config
	// Addresses holds the bound ones, by the name of their setting.
	Addresses map[string]string
	// GeneratedKey and GeneratedToken are a publish key and an admin token that had to be generated.
	GeneratedKey, GeneratedToken string

	settings    atomic.Pointer[config.Config]
	reloading   sync.Mutex // guards Reading
	certificate connguard.Certificate
	acme        *acmecert.Manager // or nil
	noisy       *slog.Logger      // for what strangers can cause

	listeners  listeners
	pool       *fanout.Pool
	hub        *stream.Hub
	budget     *budget.Budget
	ladders    *ladder.Groups
	gate       *auth.Gate
	puller     *relay.Puller
	rtmp       *rtmpserver.Service
	webhooks   *webhook.Sender
	recordings *record.Store    // or nil
	cluster    *cluster.Cluster // or nil
	stats      stats.Sources
	changed    chan struct{} // tells the pusher

	// The stages stop in this order: the streams, their viewers, and then those who tell of both.
	streams, viewers, reporters stage
}

// stage is goroutines that stop together.
type stage struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// run starts the job again if it panics.
func (s *stage) run(job func(context.Context)) {
	contain.Task.GoIn(&s.running, func() { contain.Task.Keep(s.ctx, func() { job(s.ctx) }) })
}

func (s *stage) stop() {
	s.cancel()
	s.running.Wait()
}

// Start binds the listeners and serves until Stop.
func Start(options Options) (*Server, error) {
	s := &Server{Options: options, noisy: logs.Limited(options.Log), changed: make(chan struct{}, 1)}
	s.Config = options.Reading.Clone()
	if err := s.bind(); err != nil {
		return nil, err
	}
	for _, st := range []*stage{&s.streams, &s.viewers, &s.reporters} {
		st.ctx, st.cancel = context.WithCancel(context.Background())
	}
	s.pool = fanout.NewPool()
	if err := s.assemble(); err != nil {
		s.listeners.close()
		return nil, err
	}
	s.logWarnings()
	s.puller.Start(s.streams.ctx)
	s.streams.run(s.hub.Run)
	s.streams.run(s.budget.Run)
	applied := s.fingerprint() // now, so that no change after Start is missed
	s.streams.run(func(ctx context.Context) { s.watchFiles(ctx, applied) })
	s.streams.run(s.watchStreams)
	s.streams.run(func(ctx context.Context) { s.stats.Pushes.Run(ctx, s.changed) })
	s.reporters.run(s.gate.Run)
	s.reporters.run(s.webhooks.Run)
	if s.recordings != nil {
		s.streams.run(s.recordings.Run)
	}
	if s.acme != nil {
		s.streams.run(s.acme.Run)
	}
	if s.Config.Demo {
		s.streams.run(func(ctx context.Context) { demo.Run(ctx, s.publish) })
	}
	s.serve(&web.Services{
		Sources: s.stats, Life: s.viewers.ctx, Config: s.settings.Load, Gate: s.gate,
		Cluster: s.cluster, Listeners: s.Addresses, Version: s.Version,
		Guard: &connguard.Guard{Config: s.settings.Load, Log: s.noisy, Memory: s.budget.AdmitConnection},
	})
	return s, nil
}

func (s *Server) assemble() (err error) {
	if err := s.prepare(s.Config); err != nil {
		return err
	}
	s.store(s.Config)
	if s.Config.UsesACME() {
		s.acme, err = acmecert.New(acmecert.Options{
			Settings: s.Config.Process, Listeners: s.Addresses, Log: s.Log, Use: s.certificate.Set,
		})
		if err != nil {
			return err
		}
		s.certificate.Challenge = s.acme.ConfigForClient
	}
	settings, registry := s.settings.Load, &clients.Registry{Config: s.settings.Load, Log: s.Log}
	if s.Config.Redis != "" {
		registry.FirstID = clients.RandomFirstID()
	}
	s.webhooks = webhook.New(settings, s.noisy)
	s.hub = &stream.Hub{
		Node: strings.ToLower(rand.Text()[:10]),
		Log:  s.Log, Carriers: carriers, Settings: s.streamSettings, Outputs: s.outputs, OnEvent: s.onEvent,
		AddsGuards: func(path, name string) bool { return settings().AddsGuards(path, name) },
	}
	s.budget = budget.New(s.hub, s.Log)
	s.budget.SetLimit(int64(s.Config.MaxMemory))
	registry.Memory, s.hub.OnIntake = s.budget.Admit, s.budget.Take
	s.ladders = &ladder.Groups{
		Hub: s.hub, Log: s.noisy, LadderOf: func(path string) (string, int, bool) { return settings().Ladder(path) },
	}
	s.puller = &relay.Puller{
		Hub: s.hub, Log: s.noisy, Origins: s.origins, AlwaysOn: func() []string { return settings().AlwaysOnPaths() },
		MayPull: func(path string) bool { return s.cluster != nil || len(settings().For(path).Origin) > 0 },
	}
	s.hub.Puller = s.puller
	if s.Config.RecordDir != "" {
		if s.recordings, err = record.Open(s.Config.RecordDir, settings, s.Log); err != nil {
			return err
		}
	}
	media := auth.Media{Hub: s.hub, Recordings: s.recordings, Ingest: s.publish, IsLive: s.isLive}
	s.gate = auth.NewGate(settings, registry, media, s.noisy)
	if s.recordings != nil {
		s.recordings.OnFile = s.gate.Recorded
	}
	s.stats = stats.Sources{
		Hub: s.hub, Clients: registry, Recordings: s.recordings, Audience: new(stats.Audience), Pulls: s.puller,
		Pushes:   &relay.Pusher{Hub: s.hub, Config: settings, Log: s.noisy},
		Webhooks: s.webhooks, HookOutages: s.gate.HookOutages,

		Certificate: &s.certificate, ACME: s.acme, Memory: s.budget,
	}
	s.rtmp = &rtmpserver.Service{Gate: s.gate}
	return s.join()
}

func (s *Server) join() error {
	if s.Config.Redis == "" {
		return nil
	}
	address, err := s.advertised()
	if err == nil {
		s.cluster, err = cluster.New(cluster.Options{
			RedisURL: s.Config.Redis, ID: s.hub.Node, Address: address, Hub: s.hub,
			Config: s.settings.Load, Log: s.noisy, RequireTLS: s.Config.ClusterTLS,
		})
	}
	if err == nil && s.acme != nil {
		s.acme.Share(s.cluster.SharedStore("acme"))
	}
	s.stats.Membership = s.cluster
	return err
}

func (s *Server) publish(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
	if s.cluster != nil {
		return s.cluster.Publish(ctx, path, info)
	}
	source, err := s.hub.Publish(ctx, path, info)
	if err != nil {
		return nil, err
	}
	return source, nil
}

func (s *Server) origins(ctx context.Context, path string) []relay.Origin {
	origins := originsOf(s.settings.Load(), path)
	if s.cluster != nil {
		return s.cluster.Origins(ctx, path, origins)
	}
	return origins
}

func (s *Server) isLive(path string) bool {
	here := s.hub.Find(path)
	return here != nil && !here.Ended() || s.cluster != nil && s.cluster.Lists(path)
}

// Drain fails /healthz, refuses new publishers, asks those that understand it and
// the peers of HTTP/2 to reconnect, and waits until no stream is live or ctx ends.
func (s *Server) Drain(ctx context.Context) {
	s.hub.Drain()
	s.Log.Info("draining")
	s.rtmp.RequestReconnect()
	s.listeners.h2.GoAway()
	for tick := time.Tick(50 * time.Millisecond); s.busy(); {
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
	}
}

func (s *Server) busy() bool {
	hasHLSViewers := func(st *stream.Stream) bool { return st.Usage().Pollers > 0 }
	return s.stats.Clients.Len() > 0 || slices.ContainsFunc(s.hub.Streams(), hasHLSViewers)
}

// HasCertificate reports whether the TLS listeners have one yet.
func (s *Server) HasCertificate() bool { return s.certificate.Leaf() != nil }

// RecordingProblem returns why record-dir cannot be written to, if it cannot.
func (s *Server) RecordingProblem() error {
	if s.recordings == nil {
		return nil
	}
	return s.recordings.Problem()
}

// DrainTimeout is the setting of the moment.
func (s *Server) DrainTimeout() time.Duration { return s.settings.Load().DrainTimeout }

// Stop ends the streams, with no EXT-X-ENDLIST, and returns once all has stopped.
func (s *Server) Stop() {
	const farewell = 200 * time.Millisecond
	s.streams.stop()
	s.puller.Stop()
	for deadline := time.Now().Add(farewell); s.stats.Clients.Len() > 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond) // viewers are being sent a clean end
	}
	s.viewers.cancel()
	s.listeners.close()
	s.viewers.stop()
	if s.cluster != nil {
		s.cluster.Close()
	}
	if s.recordings != nil {
		_ = s.recordings.Close()
	}
	s.pool.Wait()
	s.reporters.stop()
}
