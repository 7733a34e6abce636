//go:build !linux

package rtsp

import "net"

type poller struct{}

// wrap leaves a connection to be read at once.
func (*batcher) wrap(c net.Conn) net.Conn { return c }
