//go:build !linux

package srt

import "net"

func takeSocket(conn *net.UDPConn) (socket, error) { return newPlainSocket(conn), nil }
