package stats

import (
	"fmt"
	"time"

	"spillway/internal/observe/health"
)

// Certificate is the one that the TLS listeners use.
type Certificate struct {
	Names     []string  `json:"names"`
	Issuer    string    `json:"issuer"`
	ExpiresAt time.Time `json:"expires_at"`
	// Automatic says that the server renews it.
	Automatic bool `json:"automatic"`
}

// TLS describes the certificate, or returns nil if there is none.
func (o Sources) TLS() *Certificate {
	leaf := o.Certificate.Leaf()
	if leaf == nil {
		return nil
	}
	return &Certificate{append([]string{}, leaf.DNSNames...), leaf.Issuer.CommonName, leaf.NotAfter, o.ACME != nil}
}

// Health judges the server as a whole.
func (o Sources) Health() health.Report {
	s := health.Server{Certificate: o.Certificate.Leaf(), Memory: o.Memory.Status()}
	if o.ACME != nil {
		s.Orders = new(o.ACME.Status())
	}
	if o.Membership != nil {
		s.Cluster = o.Membership.Problems()
	}
	for _, f := range o.Pulls.Failures() {
		s.Others = append(s.Others, health.Finding{Code: "origin_failing", Level: health.Warning,
			Message: fmt.Sprintf("%s cannot be pulled from %s: %v.", f.Path, f.Origin, f.Cause)})
	}
	if o.Recordings != nil && o.Recordings.Problem() != nil {
		s.Others = append(s.Others, health.Finding{Code: "record_dir_unwritable", Level: health.Bad,
			Message: fmt.Sprintf("No recording can start, because record-dir cannot be written to: %v. Check its "+
				"owner, its permissions and its disk. Recording then resumes by itself.", o.Recordings.Problem())})
	}
	return health.CheckServer(s)
}
