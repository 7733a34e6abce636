package acmecert

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const minute, hour, day = time.Minute, time.Hour, 24 * time.Hour

// authority stands in for the ACME exchange, and notes when it is asked.
type authority struct {
	key      string
	validity time.Duration
	failure  error
	// advised is when it comes to want each certificate renewed, counted from its issue. At 0 it gives no advice.
	advised time.Duration
	start   time.Time
	orders  []time.Duration
}

func (a *authority) IssuerKey() string { return a.key }

func (a *authority) Issue(_ context.Context, r *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	a.orders = append(a.orders, time.Since(a.start))
	leaf := &x509.Certificate{DNSNames: r.DNSNames, NotBefore: time.Now(), NotAfter: time.Now().Add(a.validity)}
	der, err := x509.CreateCertificate(rand.Reader, leaf, leaf, r.PublicKey, ed25519.NewKeyFromSeed(make([]byte, 32)))
	chain := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	var meta acme.Certificate
	if a.advised > 0 {
		meta.RenewalInfo = advice(leaf.NotAfter)
	}
	return &certmagic.IssuedCertificate{Certificate: chain, Metadata: meta}, errors.Join(err, a.failure)
}

func (a *authority) GetRenewalInfo(_ context.Context, c certmagic.Certificate) (acme.RenewalInfo, error) {
	return *advice(c.Leaf.NotBefore.Add(a.advised)), nil
}

func advice(when time.Time) *acme.RenewalInfo {
	info := &acme.RenewalInfo{SelectedTime: when, RetryAfter: new(time.Now().Add(6 * hour))}
	info.SuggestedWindow.Start, info.SuggestedWindow.End = when, when.Add(hour)
	return info
}

func (a *authority) manager(t *testing.T, stateDir string) *Manager {
	m, err := New(Options{
		Settings:  config.Process{Domain: []string{"a.test"}, ACMEDirectory: "https://127.0.0.1/", StateDir: stateDir},
		Listeners: map[string]string{"http": "127.0.0.1:1"}, Log: slog.New(slog.DiscardHandler),
		Use: func(map[string]*tls.Certificate, *tls.Certificate) {},
	})
	testkit.Check(t, err)
	a.key, a.start, m.magic.Issuers = m.issuer.IssuerKey(), time.Now(), []certmagic.Issuer{a}
	return m
}

func runFor(t *testing.T, m *Manager, length time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), length)
	defer cancel()
	m.Run(ctx)
}

// schedule returns when orders are made in the given time, each of which has the same outcome.
func schedule(t *testing.T, length time.Duration, a authority) []time.Duration {
	synctest.Test(t, func(t *testing.T) { runFor(t, a.manager(t, t.TempDir()), length) })
	return a.orders
}

func TestWhenOrdersAreMade(t *testing.T) {
	for name, c := range map[string]struct{ got, want []time.Duration }{
		"renewals": {
			schedule(t, 5*day, authority{validity: 3 * day}), []time.Duration{0, 2*day + hour, 4*day + 2*hour},
		},
		"advice": {
			schedule(t, 30*hour, authority{validity: 90 * day, advised: day}), []time.Duration{0, day},
		},
		"wrong clock": {schedule(t, 150*minute, authority{validity: -day}), []time.Duration{0, hour, 2 * hour}},
		"failures": {
			schedule(t, 25*minute, authority{failure: errors.New("no")}),
			[]time.Duration{0, minute, 3 * minute, 5 * minute, 10 * minute, 20 * minute},
		},
	} {
		if !slices.Equal(c.got, c.want) {
			t.Errorf("%s: orders at %v, want %v", name, c.got, c.want)
		}
	}
}

func TestADeadNameIsTriedEverMoreRarely(t *testing.T) {
	orders := schedule(t, 33*day, authority{failure: errors.New("no")})
	if last := len(orders) - 1; last > 150 || orders[30]-orders[29] != 6*hour || orders[last]-orders[last-1] != day {
		t.Errorf("orders at %v", orders)
	}
}

func TestACertificateThatCannotBeStoredIsServedAndStoredLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, stateDir := &authority{validity: 90 * day}, t.TempDir()
		m := a.manager(t, stateDir)
		folder := m.storage.Storage.(*certmagic.FileStorage).Path
		obstacle := filepath.Join(folder, "certificates")
		testkit.Check(t, os.Symlink(filepath.Join(folder, "nowhere"), obstacle))
		runFor(t, m, 5*minute)
		if s := m.Status(); s.Names[0].Leaf == nil || s.Unsaved == nil {
			t.Errorf("while the disk fails, the status is %+v", s)
		}
		testkit.Check(t, os.Remove(obstacle))
		runFor(t, m, 5*minute)
		restarted := a.manager(t, stateDir).Status()
		if m.Status().Unsaved != nil || restarted.Names[0].Leaf == nil || len(a.orders) != 1 {
			t.Errorf("after orders at %v, the status is %+v, and after a restart %+v", a.orders, m.Status(), restarted)
		}
	})
}

// memoryStore has no expiry, and its locks are always free.
type memoryStore map[string][]byte

func (s memoryStore) Get(_ context.Context, key string) ([]byte, error) { return s[key], nil }

func (s memoryStore) Put(_ context.Context, key string, value []byte, _ time.Duration) error {
	s[key] = value
	return nil
}

func (memoryStore) Delete(context.Context, string) error                      { return nil }
func (memoryStore) Hold(context.Context, string, time.Duration) (bool, error) { return true, nil }
func (memoryStore) Release(context.Context, string) error                     { return nil }

func TestTheNewestSoundCertificateWins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, shared := &authority{validity: 90 * day}, memoryStore{}
		older, newer := a.manager(t, t.TempDir()), a.manager(t, t.TempDir())
		runFor(t, older, hour)
		runFor(t, newer, hour) // as while Redis is down
		want := newer.Status().Names[0].Leaf
		older.Share(shared)
		newer.Share(shared)
		shared[older.storage.prefix+"certificate/a.test"] = []byte(`{"Chain": "AAAA"}`)
		for _, m := range []*Manager{older, newer, older} {
			runFor(t, m, time.Second)
		}
		if !want.Equal(older.Status().Names[0].Leaf) || !want.Equal(newer.Status().Names[0].Leaf) ||
			len(a.orders) != 2 {
			t.Errorf("the nodes disagree, after orders at %v", a.orders)
		}
	})
}

func TestACauseIsOneShortLineWithNoPassword(t *testing.T) {
	page := errors.New("https://me:hidden@ca.test/ " + strings.Repeat("<p>é\n", 1000))
	if cause, _ := explain("a.test", page); len(cause) > 510 || strings.Contains(cause, "\n") ||
		strings.Contains(cause, "hidden") {
		t.Errorf("the cause is %q", cause)
	}
	caa := fmt.Errorf("solving: %w", acme.Problem{
		Type: acme.ProblemTypeCAA, Detail: "forbidden", Resource: acme.Authorization{},
	})
	_, worthAnotherPort := refusedCheck(caa)
	if cause, advice := explain("a.test", caa); cause != "forbidden" || !strings.Contains(advice, "CAA") ||
		worthAnotherPort {
		t.Errorf("got %q, %q, %t", cause, advice, worthAnotherPort)
	}
}
