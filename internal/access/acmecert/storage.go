package acmecert

import (
	"context"
	"io/fs"
	"log/slog"
	"path"
	"sync"

	"github.com/caddyserver/certmagic"
)

// storage is certmagic's, in the state folder. Open challenges go to the other nodes and not to the disk. What the
// disk refuses is kept in memory, so that a full one does not waste a certificate that has been issued.
type storage struct {
	certmagic.Storage
	sharing
	log   *slog.Logger
	locks sync.Map // of chan struct{}, by name

	mu      sync.Mutex // guards the two below, and keeps writes in order
	unsaved map[string][]byte
	refusal error // of the last write that failed
}

func isChallenge(key string) bool { return path.Base(path.Dir(key)) == "challenge_tokens" }

func (s *storage) Store(ctx context.Context, key string, value []byte) error {
	if isChallenge(key) {
		s.put(ctx, key, value, orderTimeout)
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.Storage.Store(ctx, key, value)
	if err == nil {
		delete(s.unsaved, key)
		return nil
	}
	if len(s.unsaved) == 0 {
		s.log.Error("certificates cannot be stored, so a restart may order others; check state-dir", "cause", err)
	}
	s.unsaved[key], s.refusal = value, err
	return nil
}

// saveAgain offers the disk what it has refused.
func (s *storage) saveAgain(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, value := range s.unsaved {
		if s.Storage.Store(ctx, key, value) == nil {
			delete(s.unsaved, key)
		}
	}
}

// problem returns why something is only in memory, if anything is.
func (s *storage) problem() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.unsaved) == 0 {
		return nil
	}
	return s.refusal
}

func (s *storage) Load(ctx context.Context, key string) ([]byte, error) {
	if isChallenge(key) {
		if value := s.get(ctx, key); value != nil {
			return value, nil
		}
		return nil, fs.ErrNotExist
	}
	s.mu.Lock()
	value, ok := s.unsaved[key]
	s.mu.Unlock()
	if ok {
		return value, nil
	}
	return s.Storage.Load(ctx, key)
}

func (s *storage) Exists(ctx context.Context, key string) bool {
	_, err := s.Load(ctx, key)
	return err == nil
}

func (s *storage) Delete(ctx context.Context, key string) error {
	if isChallenge(key) {
		s.remove(ctx, key)
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.unsaved, key)
	return s.Storage.Delete(ctx, key)
}

// Lock holds within this process, so a crash leaves none behind. Nodes take turns by [sharing.takeTurn].
func (s *storage) Lock(ctx context.Context, name string) error {
	for mine := make(chan struct{}); ; {
		held, taken := s.locks.LoadOrStore(name, mine)
		if !taken {
			return nil
		}
		select {
		case <-held.(chan struct{}):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *storage) Unlock(_ context.Context, name string) error {
	if held, ok := s.locks.LoadAndDelete(name); ok {
		close(held.(chan struct{}))
	}
	return nil
}
