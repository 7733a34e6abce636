// Package srtserver connects SRT callers to the streams.
package srtserver

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"

	"spillway/internal/access/auth"
	"spillway/internal/access/connguard"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/transport/srt"
)

var errDisconnected = errors.New("it was disconnected")

// Service holds what SRT publishers need.
type Service struct {
	Gate  *auth.Gate
	Guard *connguard.Guard
}

// Serve returns once ctx has ended, and every publisher with it.
func (svc *Service) Serve(ctx context.Context, socket *net.UDPConn) error {
	return srt.Serve(ctx, socket, func(call *srt.Call) {
		release, err := svc.Guard.Admit(call.Address())
		if err != nil {
			call.Refuse(srt.Overloaded)
			return
		}
		defer release()
		svc.publish(ctx, call)
	})
}

func (svc *Service) publish(ctx context.Context, call *srt.Call) {
	id, err := parseStreamID(call.StreamID)
	if call.Fault != nil {
		err = call.Fault
	}
	if err != nil {
		svc.Gate.Refusals.Add(1)
		svc.Gate.Log.Warn("publisher refused", "address", call.Address().Addr(), "protocol", "srt", "cause", err)
		call.Refuse(refusalFor(err))
		return
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	publisher, err := svc.Gate.Publish(ctx, auth.Request{
		Path: id.path, Query: id.query, Address: call.Address().Addr(), Protocol: "srt",
		Login: auth.PlainLogin(id.user, id.password), Unlock: call.Unlock, Fields: url.Values{"type": {"live"}},
		Disconnect: func() { cancel(errDisconnected) }, Peer: call.Address().String(),
	})
	if err != nil {
		call.Refuse(refusalFor(err))
		return
	}
	defer func() { publisher.Close(err) }()
	defer contain.Source.Of(publisher.Path).Catch(&err)
	rule := svc.Gate.Config().For(publisher.Path)
	conn := call.Accept(rule.SRTLatency)
	conn.Program = cmp.Or(id.program, uint16(rule.TSProgram))
	if err = conn.Feed(ctx, publisher.Write); errors.Is(err, io.EOF) {
		err = nil
	}
}

var refusalsByStatus = map[int]srt.Refusal{
	http.StatusUnauthorized: srt.Unauthorized, http.StatusForbidden: srt.Forbidden,
	http.StatusTooManyRequests: srt.Overloaded, http.StatusServiceUnavailable: srt.Overloaded,
}

func refusalFor(err error) srt.Refusal {
	if refusal, ok := errors.AsType[srt.Refusal](err); ok {
		return refusal
	}
	denial, denied := errors.AsType[*auth.Denial](err)
	switch {
	case denied && refusalsByStatus[denial.Status] != 0:
		return refusalsByStatus[denial.Status]
	case denied, errors.Is(err, errNoStreamID), errors.Is(err, errBadProgram), errors.Is(err, stream.ErrBadRole):
		return srt.BadRequest
	case errors.Is(err, errNotPublish):
		return srt.BadMode
	case errors.Is(err, stream.ErrBusy):
		return srt.Conflict
	}
	return srt.Unavailable
}
