//go:build !unix

package bench

import (
	"cmp"
	"io"
	"net"
)

func drain(conn net.Conn, out io.Writer) error {
	_, err := io.Copy(out, conn)
	return cmp.Or(err, io.EOF)
}
