package connguard

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
)

// Certificate holds those of the TLS listeners, which can be swapped while connections stay open.
type Certificate struct {
	// Challenge may be nil. It is the HTTPS listener's GetConfigForClient, by which an authority checks the name.
	Challenge func(*tls.ClientHelloInfo) (*tls.Config, error)

	current atomic.Pointer[certificates]
}

type certificates struct {
	byName   map[string]*tls.Certificate
	fallback *tls.Certificate
}

// Load keeps the last certificate if the files are bad. It does nothing without files.
func (c *Certificate) Load(certFile, keyFile string) error {
	if certFile == "" {
		return nil
	}
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return fmt.Errorf("tls-cert and tls-key: %w", err)
	}
	c.Set(nil, &pair)
	return nil
}

// Set gives new connections the certificate of the name that they ask for, in lower case. Those that ask for another
// name, or for none, get the fallback.
func (c *Certificate) Set(byName map[string]*tls.Certificate, fallback *tls.Certificate) {
	c.current.Store(&certificates{byName, fallback})
}

// For returns what a client that asks for the name is given, or nil while there is no certificate.
func (c *Certificate) For(name string) *tls.Certificate {
	all := c.current.Load()
	if all == nil {
		return nil
	}
	if pair := all.byName[strings.ToLower(name)]; pair != nil {
		return pair
	}
	return all.fallback
}

// Leaf returns the certificate that expires first, or nil while there is none.
func (c *Certificate) Leaf() *x509.Certificate {
	all := c.current.Load()
	if all == nil {
		return nil
	}
	first := all.fallback.Leaf
	for _, pair := range all.byName {
		if pair.Leaf.NotAfter.Before(first.NotAfter) {
			first = pair.Leaf
		}
	}
	return first
}

// Names returns those of all the certificates, with the fallback's first.
func (c *Certificate) Names() []string {
	names := []string{}
	all := c.current.Load()
	if all == nil {
		return names
	}
	names = append(names, all.fallback.Leaf.DNSNames...)
	others := len(names)
	for _, pair := range all.byName {
		for _, name := range pair.Leaf.DNSNames {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names[others:])
	return names
}

// ForHTTP returns settings for a listener of HTTP/1.1 and HTTP/2.
func (c *Certificate) ForHTTP() *tls.Config {
	return &tls.Config{GetCertificate: c.get, GetConfigForClient: c.Challenge, NextProtos: []string{"h2", "http/1.1"}}
}

// ForRTMP returns settings with no session tickets: librtmp takes one that
// comes after a TLS 1.3 handshake for a failed read.
func (c *Certificate) ForRTMP() *tls.Config {
	return &tls.Config{GetCertificate: c.get, SessionTicketsDisabled: true}
}

func (c *Certificate) get(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if pair := c.For(hello.ServerName); pair != nil {
		return pair, nil
	}
	return nil, errors.New("there is no certificate yet")
}
