package listen

import (
	"crypto/tls"
	"fmt"
	"sync/atomic"
)

// Certificate can be swapped while connections stay open.
type Certificate struct {
	current atomic.Pointer[tls.Certificate]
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
	c.current.Store(&pair)
	return nil
}

// Config returns settings for a listener that speaks the given protocols.
func (c *Certificate) Config(protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: protocols,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
	}
}
