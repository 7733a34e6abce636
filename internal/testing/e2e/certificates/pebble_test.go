// Package certificates_test has the server get its certificates from Pebble, an ACME authority for tests.
package certificates_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { rig.Main(m) }

// domain is private, so the server would refuse to ask its default authority for it.
const domain = "live.test"

// site is an authority, and the addresses and the folder of a server that uses it.
type site struct {
	t                 *testing.T
	http, https       string // where the authority makes its checks
	acme, management  string
	acmeRoot, acmeKey string
	stateDir          string
	// root is the file by which clients trust what the authority issues.
	root string
	// more is further members of Pebble's settings, each with a comma after it.
	more string
	// dns is where the DNS server is told what to answer.
	dns string
}

func newSite(t *testing.T) *site {
	donor := httptest.NewTLSServer(nil) // its certificate is for 127.0.0.1
	donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	testkit.Check(t, err)
	write := func(kind string, der []byte) string {
		return rig.WriteFile(t, "acme.pem", string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return &site{
		t: t, http: rig.FreeAddress(t), https: rig.FreeAddress(t), acme: rig.FreeAddress(t),
		management: rig.FreeAddress(t), stateDir: t.TempDir(),
		acmeRoot: write("CERTIFICATE", donor.Certificate().Raw), acmeKey: write("PRIVATE KEY", key),
	}
}

func port(address string) string {
	_, number, _ := net.SplitHostPort(address)
	return number
}

// startAuthority runs Pebble, with a DNS server that gives 127.0.0.1 for every name.
func (s *site) startAuthority(validity time.Duration) *rig.Process {
	dns := rig.FreeAddress(s.t)
	s.dns = rig.FreeAddress(s.t)
	rig.Run(s.t, "pebble-challtestsrv", "-dns01="+dns, "-defaultIPv6=", "-http01=", "-https01=", "-tlsalpn01=",
		"-management="+s.dns)
	settings := fmt.Sprintf(`{"pebble": {%s "listenAddress": %q, "managementListenAddress": %q, "certificate": %q,
		"privateKey": %q, "httpPort": %s, "tlsPort": %s, "certificateValidityPeriod": %d}}`,
		s.more, s.acme, s.management, s.acmeRoot, s.acmeKey, port(s.http), port(s.https), int(validity.Seconds()))
	p := rig.Run(s.t, "PEBBLE_VA_NOSLEEP=1", "pebble", "-dnsserver="+dns,
		"-config="+rig.WriteFile(s.t, "pebble.json", settings))
	for _, address := range []string{dns, s.dns, s.acme, s.management} {
		rig.AwaitListener(s.t, address)
	}
	s.root = rig.WriteFile(s.t, "root.pem", rig.Output(s.t, "curl", "-sS", "--noproxy", "*", "--cacert", s.acmeRoot,
		"https://"+s.management+"/roots/0"))
	return p
}

// start runs a server, whose URLs have the loopback address in place of the name.
func (s *site) start(args ...string) *rig.Server {
	server := rig.Start(s.t, slices.Concat([]string{
		"--domain=" + domain, "--acme-directory=https://" + s.acme + "/dir", "--acme-ca-cert=" + s.acmeRoot,
		"--state-dir=" + s.stateDir, "--http=" + s.http, "--https=" + s.https, "--rtmps=127.0.0.1:0",
	}, args)...)
	l := describe(server).Listeners
	server.HTTP, server.HTTPS = "http://"+l["http"], "https://"+l["https"]
	server.RTMP, server.RTMPS = "rtmp://"+l["rtmp"], "rtmps://"+l["rtmps"]
	return server
}

// curl trusts only the authority, and returns what it printed.
func (s *site) curl(args ...string) string {
	s.t.Helper()
	return rig.Output(s.t, slices.Concat([]string{
		"curl", "-sS", "--noproxy", "*", "--cacert", s.root, "--connect-to", "::127.0.0.1:",
	}, args)...)
}

// served returns the certificate that a client with no server name gets, or nil.
func served(url string) *x509.Certificate { return servedFor(url, "") }

func servedFor(url, name string) *x509.Certificate {
	conn, err := tls.Dial("tcp", rig.Host(url), &tls.Config{InsecureSkipVerify: true, ServerName: name})
	if err != nil {
		return nil
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0]
}

// wantTotals checks how many accounts and orders Pebble has been asked to make.
func wantTotals(t *testing.T, authority *rig.Process, accounts, orders int) {
	t.Helper()
	log := authority.Stdout()
	a, o := strings.Count(log, "accounts in memory"), strings.Count(log, "orders in the db")
	if a != accounts || o != orders {
		t.Errorf("the authority has %d accounts and %d orders, want %d and %d", a, o, accounts, orders)
	}
}

func awaitObtained(s *rig.Server, names ...string) {
	for _, name := range names {
		s.AwaitLog(obtained + `" domain=` + name + " ")
	}
}

type description struct {
	Listeners   map[string]string
	Certificate struct {
		Names     []string
		Automatic bool
		ExpiresAt time.Time `json:"expires_at"`
	}
	Health struct {
		Level    string
		Findings []struct{ Code, Message string }
	}
}

func describe(s *rig.Server) (d description) {
	s.API("GET", "server", "", &d)
	return d
}
