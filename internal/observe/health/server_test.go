package health_test

import (
	"crypto/x509"
	"io"
	"testing"
	"time"

	"spillway/internal/access/acmecert"
	"spillway/internal/access/budget"
	"spillway/internal/observe/health"
)

func TestServerFindings(t *testing.T) {
	lasting := func(from, to int) *x509.Certificate {
		return &x509.Certificate{NotBefore: time.Now().AddDate(0, 0, from), NotAfter: time.Now().AddDate(0, 0, to)}
	}
	orders := func(leaf *x509.Certificate, problem string) *acmecert.Status {
		return &acmecert.Status{Names: []acmecert.NameStatus{{Leaf: lasting(-1, 89)}, {Leaf: leaf, Problem: problem}}}
	}
	fine := orders(nil, "")
	for i, c := range []struct {
		server health.Server
		want   string
	}{
		{health.Server{}, ""},
		{health.Server{Memory: budget.Status{State: budget.Low}}, "memory_low"},
		{health.Server{Memory: budget.Status{State: budget.Full}, Orders: fine}, "no_certificatememory_full"},
		{health.Server{Orders: fine}, "no_certificate"},
		{health.Server{Orders: orders(lasting(-85, 5), "")}, ""},
		{health.Server{Orders: orders(lasting(-60, 30), "No.")}, "certificate_not_renewed"},
		{health.Server{Orders: orders(lasting(-90, -1), "No.")}, "certificate_expired"},
		{health.Server{Orders: &acmecert.Status{Unsaved: io.ErrShortWrite}}, "certificate_not_stored"},
		{health.Server{Certificate: lasting(-80, 10)}, ""},
		{health.Server{Certificate: lasting(-1, 5)}, ""},
		{health.Server{Certificate: lasting(-85, 5)}, "certificate_not_renewed"},
		{health.Server{Certificate: lasting(-90, -1)}, "certificate_expired"},
	} {
		got := ""
		for _, f := range health.CheckServer(c.server).Findings {
			got += f.Code
		}
		if got != c.want {
			t.Errorf("case %d: got %q, want %q", i, got, c.want)
		}
	}
}
