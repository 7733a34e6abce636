package acmecert

import (
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"strconv"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"
	"go.uber.org/zap"

	"spillway/internal/config"
)

// issuer has one of certmagic's for each listener that can answer a challenge, as each takes only one host to listen
// on. certmagic finds that address taken, and leaves the answers to us.
type issuer struct {
	*certmagic.ACMEIssuer // the first of all
	all                   []*certmagic.ACMEIssuer
}

// newIssuer takes the key of an account to go on with, or nil.
func newIssuer(magic *certmagic.Config, o Options, account crypto.Signer) (*issuer, error) {
	roots, err := Roots(o.Settings.ACMECACert)
	if err != nil {
		return nil, err
	}
	template := certmagic.ACMEIssuer{
		CA: o.Settings.ACMEDirectory, Email: o.Settings.ACMEEmail, Agreed: true, TrustedRoots: roots,
		HTTPProxy: http.ProxyFromEnvironment, Logger: zap.NewNop(),
		// An authority answers the registration of a key that it knows with that key's account.
		NewAccountFunc: func(_ context.Context, _ *certmagic.ACMEIssuer, a acme.Account) (acme.Account, error) {
			if account != nil {
				a.PrivateKey = account
			}
			return a, nil
		},
	}
	if o.Settings.ACMEEABKeyID != "" {
		template.ExternalAccount = &acme.EAB{
			KeyID: o.Settings.ACMEEABKeyID, MACKey: config.Base64URL(o.Settings.ACMEEABSecret),
		}
	}
	i := new(issuer)
	for _, listener := range []string{"http", "https"} {
		host, port, err := net.SplitHostPort(o.Listeners[listener])
		if err != nil {
			continue // it is off
		}
		number, _ := strconv.Atoi(port) // a bound address has one
		template.ListenHost, template.AltHTTPPort, template.AltTLSALPNPort = host, number, number
		template.DisableHTTPChallenge, template.DisableTLSALPNChallenge = listener != "http", listener != "https"
		one := certmagic.NewACMEIssuer(magic, template)
		one.TestCA = "" // no authority but acme-directory is ever asked
		i.all = append(i.all, one)
		i.ACMEIssuer = i.all[0]
	}
	return i, nil
}

// PreCheck never lets certmagic ask for an address on the terminal.
func (i *issuer) PreCheck(ctx context.Context, names []string, _ bool) error {
	for _, one := range i.all {
		if err := one.PreCheck(ctx, names, false); err != nil {
			return err
		}
	}
	return nil
}

// Issue goes on to the next listener if the authority's check of one fails.
func (i *issuer) Issue(ctx context.Context, request *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	var failed checkError
	for _, one := range i.all {
		issued, err := one.Issue(ctx, request)
		problem, refused := refusedCheck(err)
		if !refused {
			return issued, err
		}
		port := "80"
		if one.DisableHTTPChallenge {
			port = "443"
		}
		failed.ports, failed.details = append(failed.ports, port), append(failed.details, problem.Detail)
	}
	return nil, failed
}

// Roots reads the file of acme-ca-cert. With no file it returns nil, which stands for the system's roots.
func Roots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("acme-ca-cert: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("acme-ca-cert: %s holds no certificate in PEM", file)
	}
	return roots, nil
}
