package acmecert

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"

	"spillway/internal/contain"
)

// SharedStore is common to the nodes of a cluster, and may lose its contents. Each call has a time limit.
type SharedStore interface {
	// Get returns nil for a key that is not there.
	Get(ctx context.Context, key string) ([]byte, error)
	Put(ctx context.Context, key string, value []byte, life time.Duration) error
	Delete(ctx context.Context, key string) error
	// Hold takes or prolongs a lock for this node, and reports false if another has it.
	Hold(ctx context.Context, key string, life time.Duration) (bool, error)
	Release(ctx context.Context, key string) error
}

// sharing does without the shared store if there is none or it fails. The cluster reports such a failure.
type sharing struct {
	shared SharedStore // or nil
	prefix string      // which tells authorities apart
}

func (s *sharing) get(ctx context.Context, key string) (value []byte) {
	if s.shared != nil {
		value, _ = s.shared.Get(ctx, s.prefix+key)
	}
	return value
}

func (s *sharing) put(ctx context.Context, key string, value []byte, life time.Duration) {
	if s.shared != nil && life > 0 {
		_ = s.shared.Put(ctx, s.prefix+key, value, life)
	}
}

func (s *sharing) remove(ctx context.Context, key string) {
	if s.shared != nil {
		_ = s.shared.Delete(ctx, s.prefix+key)
	}
}

// takeTurn waits until no other node is ordering for the name, but for no longer than an order can take.
func (s *sharing) takeTurn(ctx context.Context, name string) (done func()) {
	const life, poll = 15 * time.Second, 250 * time.Millisecond
	if s.shared == nil {
		return func() {}
	}
	key := s.prefix + "turn/" + name
	for deadline := time.Now().Add(orderTimeout + life); time.Now().Before(deadline); {
		if held, err := s.shared.Hold(ctx, key, life); held || err != nil || !sleep(ctx, poll) {
			break
		}
	}
	holding, stop := context.WithCancel(ctx)
	var holder sync.WaitGroup
	contain.Task.GoIn(&holder, func() {
		for sleep(holding, life/5) {
			_, _ = s.shared.Hold(holding, key, life) // the worst outcome is a second order
		}
	})
	return func() {
		stop()
		holder.Wait()
		_ = s.shared.Release(context.WithoutCancel(ctx), key) // it expires anyway
	}
}

func sleep(ctx context.Context, length time.Duration) bool {
	select {
	case <-time.After(length):
		return true
	case <-ctx.Done():
		return false
	}
}

// bundle is certmagic's three files for a name. They travel as one value, so no node sees a key without its chain.
type bundle struct{ Key, Chain, Meta []byte }

func (b *bundle) files(issuer, name string) map[string]*[]byte {
	keys := certmagic.StorageKeys
	return map[string]*[]byte{
		keys.SitePrivateKey(issuer, name): &b.Key, keys.SiteCert(issuer, name): &b.Chain,
		keys.SiteMeta(issuer, name): &b.Meta,
	}
}

// pair returns nil unless the bundle is whole and is for the name.
func (b *bundle) pair(name string) *tls.Certificate {
	pair, err := tls.X509KeyPair(b.Chain, b.Key)
	if err != nil || pair.Leaf.VerifyHostname(name) != nil || !json.Valid(b.Meta) {
		return nil
	}
	return &pair
}

func isNewer(a, b *tls.Certificate) bool {
	return a != nil && (b == nil || a.Leaf.NotBefore.After(b.Leaf.NotBefore))
}

// exchange leaves the newer certificate both on the disk and in the shared store, which refills a lost one.
func (s *storage) exchange(ctx context.Context, issuer, name string) {
	if s.shared == nil {
		return
	}
	var ours, theirs bundle
	for key, value := range ours.files(issuer, name) {
		*value, _ = s.Load(ctx, key) // pair finds what is missing
	}
	key := "certificate/" + name
	_ = json.Unmarshal(s.get(ctx, key), &theirs) // and what is damaged
	switch here, there := ours.pair(name), theirs.pair(name); {
	case isNewer(there, here):
		for key, value := range theirs.files(issuer, name) {
			_ = s.Store(ctx, key, *value) // which falls back on memory
		}
	case isNewer(here, there):
		value, _ := json.Marshal(ours) // bytes always encode
		s.put(ctx, key, value, time.Until(here.Leaf.NotAfter))
	}
}
