package rtsp

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"
)

const (
	connectWait  = 4 * time.Second
	maxRedirects = 3
)

type dialer struct {
	Options
	session *Session
	dials   int
}

// connect follows a redirect only within the camera's host, since the password goes along.
func (d *dialer) connect(ctx context.Context, network, address string) (_ net.Conn, err error) {
	s := d.session
	defer s.scope.Catch(&err)
	host, _, _ := net.SplitHostPort(address)
	if d.dials++; host != d.URL.Hostname() || d.dials > 1+maxRedirects {
		return nil, plainError("the camera redirects to another host, or in a loop; set the origin to the final URL")
	}
	c, err := (&net.Dialer{Timeout: connectWait}).DialContext(ctx, network, address)
	if err != nil {
		return nil, plainError("the camera cannot be reached: " + networkCause(err))
	}
	if c = batches.wrap(c); d.URL.Scheme == "rtsps" {
		// The check is made in verify, which can take a fingerprint in place of an authority.
		secure := tls.Client(c, &tls.Config{ServerName: host, InsecureSkipVerify: true, VerifyConnection: d.verify})
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = c.Close()
			if _, plain := errors.AsType[plainError](err); !plain {
				err = plainError("the camera does not speak TLS 1.2 or later on that port")
			}
			return nil, err
		}
		c = secure
	}
	s.talk.conn = c
	return &interleavedConn{Conn: c, session: s, framing: framing{receiver: s.receiver, channels: &s.channels}}, nil
}

func (d *dialer) verify(state tls.ConnectionState) error {
	leaf, options := state.PeerCertificates[0], x509.VerifyOptions{
		DNSName: d.URL.Hostname(), Intermediates: x509.NewCertPool(),
	}
	for _, certificate := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(certificate)
	}
	sum := sha256.Sum256(leaf.Raw)
	if bytes.Equal(sum[:], d.Fingerprint) {
		return nil
	} else if _, err := leaf.Verify(options); err == nil && d.Fingerprint == nil {
		return nil
	}
	return plainError(fmt.Sprintf("the camera's certificate is not trusted; if it is the right one, "+
		"put spillway_fingerprint=%x in the URL's query", sum))
}
