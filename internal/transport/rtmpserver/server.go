// Package rtmpserver connects the RTMP server to the streams.
package rtmpserver

import (
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"spillway/internal/access/auth"
	"spillway/internal/access/connguard"
	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/stream"
	"spillway/internal/transport/relay"
	"spillway/remux/flv"
	"spillway/rtmp"
)

// Service holds what RTMP clients need. Set its Gate, then call Server.
type Service struct {
	Gate *auth.Gate

	publishers sync.Map // of *publisher
}

// Server returns an RTMP server, which must be given listeners from [Listener].
func (svc *Service) Server() *rtmp.Server {
	return &rtmp.Server{
		Capabilities: rtmp.Capabilities{
			FourCCs: []string{"avc1", "hvc1", "av01", "vp09", "vp08", "vvc1", "mp4a", ".mp3", "Opus", "fLaC", "ac-3",
				"ec-3"},
			Reconnect: true, Multitrack: true, ModEx: true,
		},
		OnConnect: func(c *rtmp.Conn) error {
			app, _, _ := strings.Cut(c.App, "?")
			return svc.Gate.Connect(connguard.AddrOf(c.NetConn().RemoteAddr()), strings.Trim(app, "/"), c.Query(),
				c.Encoder)
		},
		OnPublish: svc.publish, OnPlay: svc.play, OnSharedObject: svc.share,
		OnError: func(c *rtmp.Conn, err error) {
			svc.Gate.Log.Warn("RTMP connection closed", "address", c.NetConn().RemoteAddr(),
				"cause", contain.Plain(err))
		},
	}
}

// Listener lets viewers share each connection with the protocol's own messages.
type Listener struct{ net.Listener }

// Accept wraps the next connection.
func (l Listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return fanout.NewConn(conn), nil
}

func request(r *rtmp.Request, fields url.Values) auth.Request {
	c := r.Conn
	protocol := "rtmp"
	if conn, ok := c.NetConn().(*fanout.Conn); ok {
		if _, secure := conn.Conn.(*tls.Conn); secure {
			protocol = "rtmps"
		}
	}
	decoded, err := url.PathUnescape(r.Path)
	if err != nil {
		decoded = r.Path // whose % is then refused
	}
	fields["swfurl"], fields["tcurl"], fields["pageurl"] = []string{c.SWFURL}, []string{c.TCURL}, []string{c.PageURL}
	return auth.Request{
		Path: decoded, Query: r.Query, RawQuery: r.RawQuery, Address: connguard.AddrOf(c.NetConn().RemoteAddr()),
		Protocol: protocol,
		Agent:    c.FlashVersion, Route: stream.ParseRoute(c.Route),
		Login: auth.LoginOf(c.Query()), Fields: fields,
		Disconnect: func() { contain.Connection.Go(func() { _ = c.Close() }) }, // closing TLS can wait
	}
}

type publisher struct {
	service     *Service
	conn        *rtmp.Conn
	reader      flvsource.Reader
	intake      stream.Intake
	stopFeeding func()
}

func (svc *Service) publish(r *rtmp.Request) (rtmp.Publisher, error) {
	asked := request(r, url.Values{"type": {r.Type}})
	asked.Peer = r.Conn.NetConn().RemoteAddr().String()
	admitted, err := svc.Gate.Publish(r.Conn.Context(), asked)
	if denial, denied := errors.AsType[*auth.Denial](err); denied && denial.Status != http.StatusServiceUnavailable ||
		errors.Is(err, stream.ErrBusy) || errors.Is(err, stream.ErrBadRole) {
		return nil, err
	} else if errors.Is(err, stream.ErrLoop) {
		return nil, &rtmp.StatusError{Code: relay.LoopCode, Description: err.Error()}
	} else if err != nil {
		return nil, passing(err)
	}
	p := &publisher{service: svc, conn: r.Conn, intake: admitted, stopFeeding: func() {}}
	svc.publishers.Store(p, nil)
	conn, _ := r.Conn.NetConn().(*fanout.Conn)
	if s := admitted.Stream(); conn != nil && s != nil {
		p.stopFeeding = conn.Feeds(fanout.Of(s))
	}
	return p, nil
}

// passing gives a refusal the code after which OBS tries again.
func passing(err error) error {
	return &rtmp.StatusError{Code: "NetStream.Failed", Description: err.Error()}
}

func (p *publisher) WriteMessage(m rtmp.Message) {
	p.intake.Write(p.reader.Read(flv.Tag{Type: flv.TagType(m.Type), Timestamp: m.Timestamp, Body: m.Payload}))
}

func (p *publisher) Close(cause error) {
	p.service.publishers.Delete(p)
	p.stopFeeding()
	p.intake.Close(contain.Plain(cause))
}

// RequestReconnect asks the publishers that understand it to go elsewhere.
func (svc *Service) RequestReconnect() {
	for key := range svc.publishers.Range {
		if p, ok := key.(*publisher); ok {
			contain.Source.Go(func() { _ = p.conn.RequestReconnect("") }) // one that cannot be told is closed soon
		}
	}
}

// share treats an object as a stream of its name: reading it takes the right
// to watch, and writing it the right to publish as well.
func (svc *Service) share(r *rtmp.Request, write bool) error {
	asked := request(r, url.Values{})
	asked.Protocol = "shared-object"
	if !svc.Gate.Config().For(asked.Path).SharedObjects {
		return errors.New("shared objects are off")
	}
	if write {
		return svc.Gate.MayPublish(r.Conn.Context(), asked)
	}
	viewer, err := svc.Gate.Play(r.Conn.Context(), asked)
	if err == nil {
		viewer.Close() // the connection is what counts against the limits
	}
	return err
}
