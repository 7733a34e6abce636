// Package acmecert has certmagic get and renew a certificate for each name of the domain setting.
//
// certmagic speaks ACME, lays out the files and judges when a certificate is due. The Manager says when it is to look,
// since certmagic's own background work cannot be told to retry at once, and holds a name's lock while it backs off.
package acmecert

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"

	"spillway/internal/config"
	"spillway/internal/contain"
)

// Options are what a Manager needs.
type Options struct {
	Settings config.Process
	// Listeners holds the bound addresses, by the name of their setting. It needs http or https.
	Listeners map[string]string
	Log       *slog.Logger
	// Use is given all the certificates whenever one changes, with the one for clients that ask for no such name.
	Use func(byName map[string]*tls.Certificate, fallback *tls.Certificate)
}

// Manager keeps the certificates. Each name succeeds or fails alone.
type Manager struct {
	names   []*name
	log     *slog.Logger
	use     func(map[string]*tls.Certificate, *tls.Certificate)
	storage *storage
	cache   *certmagic.Cache
	magic   *certmagic.Config
	issuer  *issuer

	mu       sync.Mutex // guards failures, and what each name says that it does
	failures int64
}

// Status says how the orders have gone.
type Status struct {
	Names    []NameStatus
	Failures int64
	// Unsaved is why the state folder lacks something that is in use, or nil.
	Unsaved error
}

// NameStatus is that of one name.
type NameStatus struct {
	Name string
	// Leaf is nil while the name has no certificate.
	Leaf *x509.Certificate
	// Problem is why the last order failed and what to check, in sentences, or "" if it did not fail.
	Problem string
	RetryAt time.Time
}

// New puts the stored certificates in use. It makes no request.
func New(o Options) (*Manager, error) {
	folder, err := openFolder(o.Settings.StateDir, o.Settings.ACMEDirectory)
	if err != nil {
		return nil, err
	}
	account, err := inheritedAccount(folder)
	if err != nil {
		return nil, err
	}
	m := &Manager{log: o.Log, use: o.Use, storage: &storage{
		Storage: &certmagic.FileStorage{Path: folder}, sharing: sharing{prefix: filepath.Base(folder) + "/"},
		log: o.Log, unsaved: map[string][]byte{},
	}}
	// A Config needs a cache. This one is emptied after each use, and its background work is stopped at once.
	m.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) {
			return nil, errors.ErrUnsupported
		},
		RenewCheckInterval: shortestLook, Logger: zap.NewNop(),
	})
	m.cache.Stop()
	m.magic = certmagic.New(m.cache, certmagic.Config{
		Storage: m.storage, DisableStorageCheck: true, Issuers: []certmagic.Issuer{}, Logger: zap.NewNop(),
		KeySource: certmagic.StandardKeyGenerator{KeyType: certmagic.P256}, RenewalWindowRatio: renewalWindow,
		OCSP: certmagic.OCSPConfig{DisableStapling: true}, OnEvent: m.onEvent,
	})
	if m.issuer, err = newIssuer(m.magic, o, account); err != nil {
		return nil, err
	}
	m.magic.Issuers = []certmagic.Issuer{m.issuer}
	for _, domain := range o.Settings.Domain {
		m.names = append(m.names, &name{name: domain, retry: make(chan struct{}, 1)})
	}
	m.inheritCertificates(folder)
	for _, n := range m.names {
		m.load(context.Background(), n)
	}
	return m, nil
}

// Share has the certificates and the challenges shared with other nodes. It comes before any other call.
func (m *Manager) Share(shared SharedStore) { m.storage.shared = shared }

// Run orders each certificate whenever it is due, until ctx ends.
func (m *Manager) Run(ctx context.Context) {
	var running sync.WaitGroup
	for _, n := range m.names {
		contain.Task.GoIn(&running, func() { contain.Task.Keep(ctx, func() { m.keep(ctx, n) }) })
	}
	running.Wait()
}

// Retry ends the waits after failed orders.
func (m *Manager) Retry() {
	for _, n := range m.names {
		select {
		case n.retry <- struct{}{}:
		default:
		}
	}
}

// Status returns that of the moment.
func (m *Manager) Status() Status {
	status := Status{Unsaved: m.storage.problem()}
	m.mu.Lock()
	defer m.mu.Unlock()
	status.Failures = m.failures
	for _, n := range m.names {
		one := NameStatus{Name: n.name, Problem: n.problem, RetryAt: n.notBefore}
		if n.current != nil {
			one.Leaf = n.current.Leaf
		}
		status.Names = append(status.Names, one)
	}
	return status
}

// serve puts a name's new certificate in use, which ends any run of failures.
func (m *Manager) serve(n *name, pair *tls.Certificate) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n.current, n.problem, n.failures, n.notBefore = pair, "", 0, time.Time{}
	byName := map[string]*tls.Certificate{}
	var first *tls.Certificate
	for _, n := range m.names {
		if n.current == nil {
			continue
		}
		if byName[n.name] = n.current; first == nil {
			first = n.current
		}
	}
	m.use(byName, first)
}
