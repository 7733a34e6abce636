package cluster

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"spillway/internal/contain"
	"spillway/internal/httpx"
	"spillway/internal/httpx/wire"
)

// A connection to a node's HTTP listener is upgraded to TLS, in which both ends show
// the keys that Redis lists for them. So it needs no port and no certificate of its own.
const (
	tlsUpgrade       = "spillway-tls"
	handshakeTimeout = 2 * time.Second

	// The values of [Node.TLS].
	tlsOffered, tlsRequired = "offered", "required"
)

var errNoTLS = errors.New("cluster-tls is set, and the other node's version has no TLS between nodes")

// encrypts reports whether either end of a connection to the node requires TLS.
func (c *Cluster) encrypts(to *Node) bool { return c.RequireTLS || to.TLS == tlsRequired }

// startTLS makes the client of the upgraded connections, and their server.
func (c *Cluster) startTLS() error {
	template := new(x509.Certificate) // it only carries the key
	der, err := x509.CreateCertificate(rand.Reader, template, template, c.key.Public(), c.key)
	if err != nil {
		return fmt.Errorf("making the node's certificate: %w", err)
	}
	c.tls = &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: c.key}},
		MinVersion:   tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
	}
	c.secureTransport = c.transport.Clone()
	c.secureTransport.DialTLSContext, c.secureTransport.ForceAttemptHTTP2 = c.dialTLS, false
	c.upgraded = &handOver{conns: make(chan net.Conn), closed: make(chan struct{})}
	server := &http.Server{
		Handler: httpx.Contain(c), ErrorLog: slog.NewLogLogger(c.Log.Handler(), slog.LevelWarn),
		MaxHeaderBytes: 32 << 10,
		ReadTimeout:    10 * time.Second, WriteTimeout: 90 * time.Second, IdleTimeout: time.Minute,
	}
	listener := wire.NewTLSListener(c.upgraded, c.tls)
	contain.Task.GoIn(&c.links, func() { _ = server.Serve(listener) })
	contain.Task.GoIn(&c.links, func() {
		<-c.ctx.Done()
		_ = server.Close() // its listener cannot fail
	})
	return nil
}

// showsKeyOf reports whether the other end of a connection has proved that it is the node.
func showsKeyOf(state *tls.ConnectionState, n *Node) bool {
	if state == nil || len(state.PeerCertificates) == 0 {
		return false
	}
	key, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	return ok && key.Equal(n.Key)
}

// sendSecurely never falls back to a plain connection.
func (s signer) sendSecurely(r *http.Request) (*http.Response, error) {
	if s.to.TLS == "" {
		return nil, errNoTLS
	}
	r.URL.Scheme, r.URL.Host = "https", s.to.ID // connections are kept by node, and not by address
	return s.from.secureTransport.RoundTrip(r.WithContext(context.WithValue(r.Context(), dialledNode{}, s.to)))
}

type dialledNode struct{}

func (c *Cluster) dialTLS(ctx context.Context, network, _ string) (net.Conn, error) {
	to, _ := ctx.Value(dialledNode{}).(*Node)
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, err := c.transport.DialContext(ctx, network, to.Address)
	if err != nil {
		return nil, err
	}
	config := c.tls.Clone()
	config.InsecureSkipVerify = true // no authority vouches for the key, which is compared instead
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if !showsKeyOf(&state, to) {
			return fmt.Errorf("%s does not have the key of node %s", to.Address, to.ID)
		}
		return nil
	}
	secure := tls.Client(conn, config)
	if err = (signer{c, to}).askForTLS(ctx, conn); err == nil {
		err = secure.HandshakeContext(ctx)
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("starting TLS: %w", err)
	}
	return secure, nil
}

func (s signer) askForTLS(ctx context.Context, conn net.Conn) error {
	defer contain.Connection.OnDone(ctx, func() { _ = conn.Close() })()
	r, err := s.request(ctx, "tls", upgradeTo(tlsUpgrade))
	if err != nil {
		return err
	}
	response, err := s.exchange(r, func(r *http.Request) (*http.Response, error) {
		if err := r.Write(conn); err != nil {
			return nil, err
		}
		return http.ReadResponse(bufio.NewReader(io.LimitReader(conn, 32<<10)), r)
	})
	if err != nil {
		return err
	}
	return checkStatus(response, http.StatusSwitchingProtocols)
}

func (c *Cluster) serveTLS(w http.ResponseWriter) {
	conn, err := switchProtocols(w, tlsUpgrade)
	if err != nil {
		return
	}
	select {
	case c.upgraded.conns <- conn:
	case <-c.upgraded.closed:
		_ = conn.Close()
	}
}

// handOver is a listener for connections that another has accepted.
type handOver struct {
	conns  chan net.Conn
	closed chan struct{}
	close  sync.Once
}

func (h *handOver) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handOver) Close() error {
	h.close.Do(func() { close(h.closed) })
	return nil
}

func (*handOver) Addr() net.Addr { return new(net.TCPAddr) }
