package rtsp

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"

	"spillway/internal/contain"
)

// plainError has been worded here.
type plainError string

func (e plainError) Error() string { return string(e) }

const (
	// ErrLogin should not be tried again soon, as cameras lock an account after a few failures.
	ErrLogin = plainError("the camera has refused the user or the password")

	errNoLogin = plainError("the camera needs a user and a password, as in rtsp://USER:PASSWORD@HOST/PATH")
	errPath    = plainError("the camera has no stream at that path")
	errNoTCP   = plainError("the camera has refused the transport")
	errBusy    = plainError("the camera is busy, and may be at its limit of viewers")
	errHangUp  = plainError("the camera has closed the connection")
	errSilent  = plainError("the camera does not answer; check that the port is that of RTSP")
	errStopped = plainError("the camera has stopped sending")
	errNoUDP   = plainError("nothing comes from the camera over UDP; a firewall or NAT may be in the way")
	errNotTS   = plainError("the camera has described its stream as MPEG-TS, but sends something else")
)

var errorsByStatus = map[base.StatusCode]error{
	base.StatusUnauthorized: ErrLogin, base.StatusForbidden: plainError("the camera does not let this user watch"),
	base.StatusNotFound: errPath, base.StatusBadRequest: errPath, base.StatusUnsupportedTransport: errNoTCP,
	base.StatusNotEnoughBandwidth: errBusy, base.StatusServiceUnavailable: errBusy,
}

func explain(err error, hasLogin bool) error {
	if plain, ok := errors.AsType[plainError](err); ok {
		return plain
	} else if contained, ok := errors.AsType[*contain.Panic](err); ok {
		return contained
	}
	if status, ok := errors.AsType[liberrors.ErrClientBadStatusCode](err); ok {
		if status.Code == base.StatusUnauthorized && !hasLogin {
			return errNoLogin
		} else if known := errorsByStatus[status.Code]; known != nil {
			return known
		}
		return fmt.Errorf("the camera has answered with status %d", status.Code)
	}
	if _, ok := errors.AsType[*net.OpError](err); ok {
		return fmt.Errorf("the connection to the camera has failed: %s", networkCause(err))
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errHangUp
	case errors.Is(err, liberrors.ErrClientServerRequestedUDP{}):
		return errNoTCP
	}
	text := err.Error()
	if quote := strings.IndexAny(text, `:'"([`); quote >= 0 {
		text = strings.TrimSpace(text[:quote])
	}
	return fmt.Errorf("RTSP has failed: %.80s", text)
}

func networkCause(err error) string {
	if system, ok := errors.AsType[*os.SyscallError](err); ok {
		return system.Err.Error()
	} else if _, ok := errors.AsType[*net.DNSError](err); ok {
		return "its name is not found"
	} else if failed, ok := errors.AsType[*net.OpError](err); ok && !failed.Timeout() {
		return failed.Err.Error()
	}
	return "nothing answers"
}
