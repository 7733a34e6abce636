// Package rtsp pulls a camera's stream, on the client of bluenviron/gortsplib.
//
// No error of this package quotes a URL or a camera's own words, since either may hold a password.
//
// That client refuses a whole camera for one odd line, so the SDP is read here and the client is handed a bare one. The
// media does not pass through it.
package rtsp

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/url"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

const writeWait = time.Second

// Options say which camera to pull, and how.
type Options struct {
	// URL holds the user and the password as they were written, which may or may not be percent-encoded.
	URL *url.URL
	// UDP is otherwise used only for a camera that refuses TCP.
	UDP bool
	// Fingerprint, if set, is the SHA-256 of the one certificate to trust.
	Fingerprint []byte
	// Program is the number of the one to take from MPEG-TS, or 0 for the first that is sent.
	Program uint16
	// Stream is the path that a panic is logged with.
	Stream string
}

// Dial starts the stream, which lasts until ctx ends.
func Dial(ctx context.Context, o Options) (s *Session, err error) {
	for _, login := range readings(o.URL.User) {
		s, err = dial(ctx, o, login)
		if errors.Is(err, errNoTCP) && !o.UDP {
			o.UDP = true
			s, err = dial(ctx, o, login)
		}
		if !errors.Is(err, ErrLogin) {
			break
		}
	}
	return s, err
}

// readings returns what the user may have meant: "a%40b" is more likely a@b, but may be just that.
func readings(written *url.Userinfo) []*url.Userinfo {
	literal, _ := written.Password()
	user, userErr := url.PathUnescape(written.Username())
	password, err := url.PathUnescape(literal)
	if userErr != nil {
		user = written.Username()
	}
	if err != nil {
		password = literal
	}
	if user == written.Username() && password == literal {
		return []*url.Userinfo{written}
	}
	return []*url.Userinfo{url.UserPassword(user, password), written}
}

func dial(ctx context.Context, o Options, login *url.Userinfo) (*Session, error) {
	u := base.URL(*o.URL)
	u.User = login
	s := newSession(ctx, o)
	s.talk.login.user = login
	s.client = s.newClient(o)
	if err := s.client.Start(); err != nil {
		s.stop(err)
		s.end()
		return nil, err
	}
	s.scope.OnDone(s.ctx, s.client.Close)
	var err error
	if failure := s.scope.Run(func() { err = s.play(&u) }); failure != nil || err != nil {
		s.stop(explain(cmp.Or(failure, err), login != nil))
		s.client.Close() // before another try, as cameras have few sessions
		s.end()
		return nil, context.Cause(s.ctx)
	}
	return s, nil
}

func (s *Session) newClient(o Options) *gortsplib.Client {
	connect := (&dialer{Options: o, session: s}).connect
	protocol := gortsplib.ProtocolTCP
	if o.UDP {
		protocol = gortsplib.ProtocolUDP
	}
	return &gortsplib.Client{
		Scheme: o.URL.Scheme, Host: o.URL.Host, Protocol: &protocol, UserAgent: "Spillway", AnyPortEnable: true,
		// The client does not see the media, so the session has its own limit on silence.
		ReadTimeout: math.MaxInt64, WriteTimeout: writeWait,
		DialContext: connect, DialTLSContext: connect, ListenPacket: s.listen,
		OnRequest: func(r *base.Request) {
			defer s.scope.Catch(nil)
			s.talk.amendRequest(r)
		},
		OnResponse: func(r *base.Response) {
			if s.scope.Run(func() { s.talk.amendResponse(r) }) != nil {
				*r = base.Response{StatusCode: base.StatusInternalServerError, Header: r.Header}
			}
		},
		OnPacketsLost: func(uint64) {}, OnDecodeError: s.undecodable, OnTransportSwitch: func(error) {},
	}
}
