package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"spillway/internal/config"
	"spillway/internal/demo"
	"spillway/internal/server"
)

// stopTime is the part of drain-timeout that is kept for closing.
const stopTime = 700 * time.Millisecond

func serve(source config.Source, settings *config.Config, out io.Writer) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	level := new(slog.LevelVar)
	var handler slog.Handler = slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})
	if settings.LogFormat == "json" {
		handler = slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level})
	}
	log := slog.New(handler)
	s, err := server.Start(server.Options{Source: source, Config: settings, Log: log, Level: level, Version: version})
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
	go func() {
		defer close(stopped)
		if received == syscall.SIGTERM { // a person's Ctrl-C does not wait
			ctx, cancel := context.WithTimeout(impatient, limit-stopTime)
			defer cancel()
			s.Drain(ctx)
		}
		s.Stop()
	}()
	select {
	case <-stopped:
		log.Info("stopped")
	case <-time.After(limit):
		log.Warn("stopped at drain-timeout, before a hook or the disk had finished")
	}
	return nil
}

func banner(s *server.Server) string {
	var b strings.Builder
	line := func(label, scheme, listener, rest string) {
		address, err := netip.ParseAddrPort(s.Addresses[listener])
		if err != nil {
			return // the listener is off
		}
		host := address.String()
		if address.Addr().IsUnspecified() {
			host = fmt.Sprintf("localhost:%d", address.Port())
		}
		fmt.Fprintf(&b, "  %-8s %s://%s/%s\n", label, scheme, host, rest)
	}
	key, watched := "", "live/cam"
	if s.MadeKey != "" {
		key = "?key=KEY"
	} else if s.Config.For(watched).PublishKey != "" {
		key = "?key=…"
	}
	fmt.Fprintf(&b, "Spillway %s is running.\n\n", version)
	line("Publish", "rtmp", "rtmp", watched+key)
	line("Publish", "rtmps", "rtmps", watched+key)
	line("Watch", "http", "http", watched+".html")
	line("Watch", "https", "https", watched+".html")
	if s.Config.Demo {
		line("Demo", "http", "http", demo.Path+".html")
	}
	line("Console", "http", "admin", "")
	if s.MadeKey != "" {
		fmt.Fprintf(&b, "\nRTMP is open to the network, so until the next start KEY is %s\nSet --publish-key to choose one, or --open-publish to go without.\n", s.MadeKey)
	}
	if s.MadeToken != "" {
		fmt.Fprintf(&b, "\nThe console is open to the network, so until the next start its password is %s\nSet --admin-token to choose one.\n", s.MadeToken)
	}
	return b.String() + "\n"
}
