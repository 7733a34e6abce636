package acmecert

import (
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	renewalWindow = 1.0 / 3
	orderTimeout  = 3 * time.Minute
	shortestLook  = 250 * time.Millisecond
	// leastLife spares the authority a flood of orders if a certificate is due at once, as under a wrong clock.
	leastLife = time.Hour

	unusable = "the stored certificate cannot be used, and will be replaced"
)

// retryMinutes are certmagic's waits after failed orders, which it does not export. They last for 30 days.
var retryMinutes = slices.Concat(
	[]time.Duration{1, 2, 2, 5, 10, 10, 10, 20, 20, 20, 20, 30, 30, 30, 30, 30, 30, 60, 60, 60, 120, 120, 180, 180},
	slices.Repeat([]time.Duration{360}, 117),
)

// retryWait goes on with one try a day where certmagic would give up.
func retryWait(failures int) time.Duration {
	if failures < len(retryMinutes) {
		return retryMinutes[failures] * time.Minute
	}
	return 24 * time.Hour
}

// name is one of the domain setting. Only its own goroutine changes it.
type name struct {
	name  string
	retry chan struct{}
	// inherited is an earlier version's certificate, which serves until the name has its own. It may be nil.
	inherited *tls.Certificate
	// issued says that this node has just been issued a certificate, which is not in use yet.
	issued bool

	// These are changed under the Manager's lock.
	current   *tls.Certificate // or nil
	problem   string
	failures  int       // in a row
	notBefore time.Time // of the next order
}

func (m *Manager) keep(ctx context.Context, n *name) {
	for reloaded := false; ctx.Err() == nil; {
		m.storage.saveAgain(ctx)
		m.load(ctx, n)
		if !n.livesOnInheritance() && (reloaded && n.failures > 0 || !time.Now().Before(n.notBefore)) {
			m.manage(ctx, n)
		}
		select {
		case <-time.After(m.nextLook(n)):
			reloaded = false
		case <-n.retry:
			reloaded = true
		case <-ctx.Done():
		}
	}
}

func (n *name) livesOnInheritance() bool {
	if n.current == nil || n.current != n.inherited {
		return false
	}
	leaf := n.current.Leaf
	return time.Until(leaf.NotAfter).Seconds() > leaf.NotAfter.Sub(leaf.NotBefore).Seconds()*renewalWindow
}

// nextLook is soon in a cluster, where another node may bring a certificate, or need one that Redis has lost.
func (m *Manager) nextLook(n *name) time.Duration {
	wait := time.Hour
	if m.storage.shared != nil || m.storage.problem() != nil {
		wait = time.Minute
	}
	if left := time.Until(n.notBefore); left > 0 {
		return min(wait, left)
	}
	if n.current != nil {
		wait = min(wait, n.current.Leaf.NotAfter.Sub(n.current.Leaf.NotBefore)/30)
	}
	return max(wait, shortestLook)
}

// load serves the newest certificate that is stored here or by another node, and reports whether it is due.
func (m *Manager) load(ctx context.Context, n *name) (due bool) {
	issuerKey := m.issuer.IssuerKey()
	m.storage.exchange(ctx, issuerKey, n.name)
	stored, err := m.magic.CacheManagedCertificate(ctx, n.name)
	m.cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: n.name}}) // or ManageSync would pass the name over
	pair := &stored.Certificate
	if err != nil {
		// A file that cannot be read may be sound, but one that can be read and not used is damaged.
		if _, unread := errors.AsType[*fs.PathError](err); !unread && !errors.Is(err, fs.ErrNotExist) {
			m.log.Warn(unusable, "domain", n.name, "cause", err)
			_ = m.storage.Delete(ctx, certmagic.StorageKeys.SiteCert(issuerKey, n.name)) // or the order fails
		}
		if pair = n.inherited; pair == nil || n.current != nil {
			return true
		}
	}
	if n.current == nil || !n.current.Leaf.Equal(pair.Leaf) {
		m.serve(n, pair)
		what := "certificate loaded"
		if n.issued {
			what, n.issued = "certificate obtained", false
		}
		m.log.Info(what, "domain", n.name, "expires", pair.Leaf.NotAfter)
	}
	return err != nil || stored.NeedsRenewal(m.magic)
}

// manage has certmagic ask for the authority's advice on when to renew (ARI), and make one order if it is time.
func (m *Manager) manage(ctx context.Context, n *name) {
	defer m.storage.takeTurn(ctx, n.name)()
	m.load(ctx, n) // another node may just have had its turn
	limited, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	err := m.magic.ManageSync(limited, []string{n.name})
	issued := n.issued
	due := m.load(context.WithoutCancel(ctx), n) // other nodes get the certificate even if this one is stopping
	if err != nil && ctx.Err() == nil {
		m.fail(n, err)
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if n.problem, n.failures = "", 0; due && issued {
		n.notBefore = time.Now().Add(leastLife)
	}
}

// onEvent is called on the goroutine of the name that an event is about.
func (m *Manager) onEvent(_ context.Context, event string, data map[string]any) error {
	i := slices.IndexFunc(m.names, func(n *name) bool { return data["identifier"] == n.name })
	switch {
	case i >= 0 && event == "cert_obtaining":
		m.log.Info("requesting a certificate", "domain", m.names[i].name)
	case i >= 0 && event == "cert_obtained":
		m.names[i].issued = true
	}
	return nil
}

func (m *Manager) fail(n *name, err error) {
	cause, advice := explain(n.name, err)
	wait, what := retryWait(n.failures), "cannot renew the certificate"
	if n.current == nil {
		what = "cannot get a certificate, so HTTPS and RTMPS do not work yet"
	}
	m.mu.Lock()
	n.problem, n.notBefore = strings.TrimRight(cause, ". ")+". "+advice, time.Now().Add(wait)
	n.failures++
	m.failures++
	m.mu.Unlock()
	m.log.Error(what, "domain", n.name, "cause", cause, "advice", advice, "retry_in", wait)
}
