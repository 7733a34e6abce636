package health

import (
	"crypto/x509"
	"time"

	"spillway/internal/access/acmecert"
	"spillway/internal/access/budget"
	"spillway/internal/transport/cluster"
)

// Server is what is known of the server as a whole.
type Server struct {
	// Certificate is nil if there is none.
	Certificate *x509.Certificate
	// Orders is nil unless the server gets its own certificate.
	Orders  *acmecert.Status
	Memory  budget.Status
	Cluster cluster.Problems
	// Others are findings that have been made already.
	Others []Finding
}

// CheckServer judges what belongs to no one stream.
func CheckServer(s Server) Report {
	f := findings{}
	f.checkCluster(s.Cluster)
	f = append(f, s.Others...)
	if s.Orders != nil {
		f.checkOrders(*s.Orders)
	} else if s.Certificate != nil {
		f.checkOwnCertificate(s.Certificate)
	}
	f.checkMemory(s.Memory)
	return f.report()
}

func (f *findings) checkCluster(p cluster.Problems) {
	if p.Redis != nil {
		f.add("redis_failing", Bad,
			"Redis cannot be used: %v. Streams go on, and new ones start on their own node until it is back.", p.Redis)
	}
	if p.Sentinel != nil {
		f.add("sentinel_failing", Warning, "A failover of Redis would not be followed: %v.", p.Sentinel)
	}
	for _, address := range p.WithoutTLS {
		f.add("node_without_tls", Bad,
			"The node at %s is too old for cluster-tls, so no stream passes to or from it. Upgrade it.", address)
	}
}

func (f *findings) checkMemory(m budget.Status) {
	const remedy = "Raise max-memory, add memory, or move streams to another server."
	used, limit := budget.Megabytes(m.Used), budget.Megabytes(m.Limit)
	switch m.State {
	case budget.Low:
		f.add("memory_low", Warning, "Memory is low, so HLS windows are short. %s of %s is in use. %s",
			used, limit, remedy)
	case budget.Full:
		f.add("memory_full", Bad, "Memory is full, so HLS windows are short, and new streams and then new viewers "+
			"are refused. %s of %s is in use, and the rest is kept for the present ones. %s", used, limit, remedy)
	}
}

const toTheMinute = "2006-01-02 15:04 MST"

func (f *findings) checkOwnCertificate(leaf *x509.Certificate) {
	const soon = 7 * 24 * time.Hour
	late := time.Until(leaf.NotAfter) < min(soon, leaf.NotAfter.Sub(leaf.NotBefore)/4)
	f.checkExpiry("The certificate", leaf, late, "Replace the files that tls-cert and tls-key name.")
}

func (f *findings) checkOrders(orders acmecert.Status) {
	for _, n := range orders.Names {
		advice := "One has been requested."
		if n.Problem != "" {
			advice = "The request failed: " + n.Problem + " The next try is at " +
				n.RetryAt.UTC().Format(toTheMinute) + ", or at a reload."
		}
		if n.Leaf == nil {
			f.add("no_certificate", Bad,
				"There is no certificate for %s yet, so HTTPS and RTMPS do not work for that name. %s", n.Name, advice)
		} else {
			f.checkExpiry("The certificate for "+n.Name, n.Leaf, n.Problem != "", advice)
		}
	}
	if orders.Unsaved != nil {
		f.add("certificate_not_stored", Warning, "Certificates cannot be stored, so a restart may order others: %v. "+
			"Check state-dir and its disk.", orders.Unsaved)
	}
}

func (f *findings) checkExpiry(subject string, leaf *x509.Certificate, late bool, advice string) {
	expiry := leaf.NotAfter.UTC().Format(toTheMinute)
	if time.Now().After(leaf.NotAfter) {
		f.add("certificate_expired", Bad, "%s expired at %s. %s", subject, expiry, advice)
	} else if late {
		f.add("certificate_not_renewed", Warning, "%s has not been renewed, and expires at %s. %s",
			subject, expiry, advice)
	}
}
