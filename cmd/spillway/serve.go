package main

import (
	"context"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/server"
)

// stopTime is the part of drain-timeout that is kept for closing.
const stopTime = 700 * time.Millisecond

func serve(source config.Source, settings *config.Reading, out io.Writer) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	contain.Task.Go(tuneCollector)
	level := new(slog.LevelVar)
	var handler slog.Handler = slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})
	if settings.LogFormat == "json" {
		handler = slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level})
	}
	log := slog.New(handler)
	slog.SetDefault(log) // for contained panics
	s, err := server.Start(server.Options{Source: source, Reading: settings, Log: log, Level: level, Version: version})
	if err != nil {
		return err
	}
	_, _ = io.WriteString(out, banner(s)) // the server is of use without it
	received := <-signals
	for ; received == syscall.SIGHUP; received = <-signals {
		s.Reload()
	}
	limit := max(s.DrainTimeout(), stopTime)
	stopped := make(chan struct{})
	impatient, cancel := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer cancel()
	contain.Task.Go(func() {
		defer close(stopped)
		if received == syscall.SIGTERM { // a person's Ctrl-C does not wait
			ctx, cancel := context.WithTimeout(impatient, limit-stopTime)
			defer cancel()
			s.Drain(ctx)
		}
		s.Stop()
	})
	select {
	case <-stopped:
		log.Info("stopped")
	case <-time.After(limit):
		log.Warn("stopped at drain-timeout, before a hook or the disk had finished")
	}
	return nil
}
