package stats

import (
	"fmt"
	"time"

	"spillway/internal/observe/health"
)

// Certificate has the names of all that the TLS listeners use, and describes the one that expires first.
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
	return &Certificate{o.Certificate.Names(), leaf.Issuer.CommonName, leaf.NotAfter, o.ACME != nil}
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
	s.Others = o.stoppedJobs()
	return health.CheckServer(s)
}

// stoppedJobs finds what the settings ask for and the server cannot do at present.
func (o Sources) stoppedJobs() (findings []health.Finding) {
	add := func(code string, level health.Level, format string, args ...any) {
		findings = append(findings, health.Finding{Code: code, Level: level, Message: fmt.Sprintf(format, args...)})
	}
	for _, f := range o.Pulls.Failures() {
		add("origin_failing", health.Warning, "%s cannot be pulled from %s: %v.", f.Path, f.Origin, f.Cause)
	}
	for _, outage := range o.HookOutages() {
		add("hook_failing", health.Bad, "A hook at %s is failing: %v. Clients that it is asked about are refused.",
			outage.Host, outage.Cause)
	}
	if err := o.Webhooks.Problem(); err != nil {
		add("webhook_failing", health.Warning, "Events for the webhook are being lost: %v.", err)
	}
	if o.Recordings == nil {
		return findings
	}
	if err := o.Recordings.Problem(); err != nil {
		add("record_dir_unwritable", health.Bad, "No recording can start, because record-dir cannot be written to: "+
			"%v. Check its owner, its permissions and its disk. Recording then resumes by itself.", err)
	} else if count, cause := o.Recordings.Stopped(); count > 0 {
		add("recordings_stopped", health.Bad, "Recording has stopped for %d of the streams: %v. Check the disk of "+
			"record-dir. Recording then resumes by itself.", count, cause)
	}
	return findings
}
