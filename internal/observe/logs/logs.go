// Package logs keeps strangers from filling the log, and secrets out of it.
package logs

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// Limited returns a logger that passes a burst and then five records a second.
// The next record that passes says how many were left out.
func Limited(log *slog.Logger) *slog.Logger {
	return slog.New(limited{log.Handler(), rate.NewLimiter(5, 100), new(atomic.Int64)})
}

type limited struct {
	slog.Handler
	limiter *rate.Limiter
	dropped *atomic.Int64
}

func (l limited) Handle(ctx context.Context, r slog.Record) error {
	if !l.limiter.Allow() {
		l.dropped.Add(1)
		return nil
	}
	if n := l.dropped.Swap(0); n > 0 {
		r.AddAttrs(slog.Int64("left_out_before", n))
	}
	return l.Handler.Handle(ctx, r)
}

func (l limited) WithAttrs(attrs []slog.Attr) slog.Handler {
	l.Handler = l.Handler.WithAttrs(attrs)
	return l
}

// WithoutURL takes the URL, which may hold a secret, off an HTTP client's error.
func WithoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}
