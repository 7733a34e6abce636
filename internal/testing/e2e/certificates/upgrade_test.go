package certificates_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/acme"

	"spillway/internal/access/acmecert"
	"spillway/internal/testing/testkit"
)

// folderFor is where the released server kept what it had from an authority.
func folderFor(stateDir, directory string) string {
	sum := sha256.Sum256([]byte(directory))
	return filepath.Join(stateDir, ".acme", fmt.Sprintf("127.0.0.1-%x", sum[:4]))
}

// inherit gives the site the folder that the released server wrote, and has its authority know that account.
func (s *site) inherit() (folder string, pair tls.Certificate) {
	t, released := s.t, testkit.Path("testdata", "released", "state")
	then := strings.TrimSpace(string(read(t, released, "acme-directory")))
	now := "https://" + s.acme + "/dir"
	folder = folderFor(s.stateDir, now)
	testkit.Check(t, os.CopyFS(folder, os.DirFS(folderFor(released, then))))
	file := filepath.Join(folder, domain+".pem")
	pair, err := tls.LoadX509KeyPair(file, file)
	testkit.Check(t, err)

	block, _ := pem.Decode(read(t, folder, "account.key"))
	key, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	testkit.Check(t, err)
	roots, err := acmecert.Roots(s.acmeRoot)
	testkit.Check(t, err)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
	client := acme.Client{Key: key.(crypto.Signer), DirectoryURL: now, HTTPClient: &http.Client{Transport: transport}}
	_, err = client.Register(t.Context(), &acme.Account{}, acme.AcceptTOS)
	testkit.Check(t, err)
	return folder, pair
}

func read(t *testing.T, folder, name string) []byte {
	text, err := os.ReadFile(filepath.Join(folder, name))
	testkit.Check(t, err)
	return text
}

func TestTheReleasedFolderIsTakenOver(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	authority := site.startAuthority(day)
	_, old := site.inherit()
	s := site.start("--domain=www."+domain, "--domain=new."+domain)
	for _, name := range []string{"", domain, "www." + domain} {
		if !old.Leaf.Equal(servedFor(s.HTTPS, name)) {
			t.Errorf("%q is not given the released certificate", name)
		}
	}
	awaitObtained(s, "new."+domain) // which that certificate lacks
	wantTotals(t, authority, 1, 1)
	earliest := servedFor(s.HTTPS, "new."+domain).NotAfter
	wantMetric(t, s, "certificate_expiry_timestamp_seconds", float64(earliest.Unix()))
	if d := describe(s); d.Health.Level != "good" || len(d.Certificate.Names) != 3 ||
		!d.Certificate.ExpiresAt.Equal(earliest) || strings.Count(s.Stderr(), "requesting") != 1 {
		t.Errorf("the API says %+v, and the log %s", d, s.Stderr())
	}
}

func TestTheReleasedCertificateGivesWayWhenItIsDue(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	authority := site.startAuthority(day)
	folder, old := site.inherit()
	due := &x509.Certificate{
		DNSNames: old.Leaf.DNSNames, NotBefore: time.Now().Add(-61 * day), NotAfter: time.Now().Add(29 * day),
	}
	der, err := x509.CreateCertificate(rand.Reader, due, due, old.Leaf.PublicKey, old.PrivateKey)
	testkit.Check(t, err)
	key, _ := pem.Decode(read(t, folder, domain+".pem"))
	text := append(pem.EncodeToMemory(key), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	testkit.Check(t, os.WriteFile(filepath.Join(folder, domain+".pem"), text, 0o600))

	s := site.start("--domain=www."+domain, "--acme-email=you@example.com")
	awaitObtained(s, domain, "www."+domain)
	wantTotals(t, authority, 1, 2)
	for _, name := range due.DNSNames {
		if got := servedFor(s.HTTPS, name).DNSNames; !slices.Equal(got, []string{name}) {
			t.Errorf("%s is given a certificate for %v", name, got)
		}
	}
	if !bytes.Equal(read(t, folder, domain+".pem"), text) || len(read(t, folder, "account.key")) == 0 {
		t.Error("the released files were changed")
	}
}
