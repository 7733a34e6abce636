package testkit

import "net"

// Pipes is a listener that accepts the connections sent to it, and so works on a fake clock.
type Pipes chan net.Conn

// Addr returns an empty TCP address.
func (Pipes) Addr() net.Addr { return &net.TCPAddr{} }

// Close must be called only once.
func (l Pipes) Close() error {
	close(l)
	return nil
}

// Accept waits for the next connection.
func (l Pipes) Accept() (net.Conn, error) {
	if c, open := <-l; open {
		return c, nil
	}
	return nil, net.ErrClosed
}
