package relay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/httpx/wire"
	"spillway/internal/media/fanout"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/liveflv"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
	"spillway/remux/flv"
	"spillway/rtmp"
	"spillway/rtmp/amf"
)

// lastWait is how long a target has to take the end of a stream.
const lastWait = 5 * time.Second

// LoopCode is the status with which a Spillway refuses a restream that would bring a stream its own media.
const LoopCode = "NetStream.Publish.Loop"

var errLongRoute = fmt.Errorf("the media has been through %d restreams, which looks like a loop", maxHops)

// sender takes one stream to one target, over as many connections as it needs.
type sender struct {
	stream *stream.Stream
	target config.Target
	log    *slog.Logger
	cancel context.CancelFunc

	sent, dropped atomic.Int64 // bytes; those dropped on the present connection are its viewer's
	position      atomic.Uint32
	viewer        atomic.Pointer[fanout.Viewer] // while it is live
	failure       atomic.Pointer[string]        // the last one
	gaveUp        atomic.Bool

	pace pace // guarded by the pusher
}

func (s *sender) describe(status *PushStatus) {
	status.SentBytes, status.DroppedBytes = s.sent.Load(), s.pace.dropped
	switch last := s.failure.Load(); {
	case s.viewer.Load() != nil:
		status.State, status.Behind, status.Lag = "live", s.pace.behind, s.pace.lag.Seconds()
	case last == nil:
		status.State = "connecting"
	case s.gaveUp.Load():
		status.State, status.Error = "stopped", *last
	default:
		status.State, status.Error = "retrying", *last
	}
}

// measure is called about once a second.
func (s *sender) measure() {
	if v := s.viewer.Load(); v != nil {
		lag := time.Duration(max(int32(flv.Milliseconds(v.Time())-s.position.Load()), 0)) * time.Millisecond
		s.pace.judge(lag, max(s.dropped.Load()+v.SkippedBytes(), s.pace.dropped), s.log)
	}
}

// stop does nothing to a nil sender.
func (s *sender) stop() {
	switch {
	case s == nil:
	case s.stream.Ended():
		contain.Restream.After(lastWait, s.cancel)
	default:
		s.cancel()
	}
}

func (s *sender) run(ctx context.Context) {
	defer s.cancel()
	retry := transport.Backoff{First: 500 * time.Millisecond, Limit: 15 * time.Second}
	for {
		began := time.Now()
		err := describeEnd(ctx, describeRefusal(s.send(ctx)))
		if ctx.Err() != nil || s.stream.Ended() {
			return
		}
		failure := err.Error()
		s.gaveUp.Store(errors.Is(err, stream.ErrLoop) || errors.Is(err, errLongRoute))
		s.failure.Store(&failure)
		if s.gaveUp.Load() {
			s.log.Error("a restream has been stopped", "cause", err)
			return
		}
		s.log.Warn("a restream failed, and will be tried again", "cause", err)
		if time.Since(began) > retry.Limit {
			retry.Reset()
		}
		going := retry.Wait(ctx)
		for going && s.stream.IsOffAir() { // or the target would be sent its last frames again
			going = transport.Wait(ctx, poll)
		}
		if !going {
			return
		}
	}
}

func describeRefusal(err error) error {
	if status, ok := errors.AsType[*rtmp.StatusError](err); ok && status.Code == LoopCode {
		return stream.ErrLoop
	} else if errors.Is(err, rtmp.ErrLogin) {
		return errors.New("the server wants a user and a password, and has not accepted any")
	}
	return err
}

func (s *sender) dial(ctx context.Context) (*rtmp.Client, error) {
	route, d := s.stream.Route(), dialer
	if route.Hops() > maxHops {
		return nil, errLongRoute
	}
	d.Route = string(route)
	d.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err == nil {
			wire.LimitUnsent(conn)
		}
		return conn, err
	}
	server, key := s.target.Locate(s.stream.Path)
	return d.PublishKey(ctx, server, key)
}

// format takes a ladder's best rendition, and otherwise what the encoder has sent first.
func (s *sender) format() fanout.Format {
	f := fanout.Format{Container: liveflv.Container{Framing: liveflv.Tags{}, Dialect: flv.Dialect{SideInfo: true}}}
	if s.stream.Kind() == stream.Ladder || len(s.stream.Names()) > 0 { // or a ladder that has been pulled
		f.Video = fanout.Largest
	}
	return f
}

// send gives the target one track of each kind, on a timeline from 0, as an encoder would.
func (s *sender) send(ctx context.Context) (err error) {
	defer contain.Restream.Of(s.stream.Path).Catch(&err)
	client, err := s.dial(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	viewer, err := fanout.Of(s.stream).Join(s.format())
	if err != nil {
		return err
	}
	tags := liveflv.ReadTags(viewer)
	defer func() {
		_ = tags.Close() // it is only a pipe
		s.viewer.Store(nil)
		s.dropped.Add(viewer.SkippedBytes())
	}()
	defer contain.Restream.OnDone(ctx, func() { _ = errors.Join(tags.Close(), client.Close()) })()
	tag, err := tags.Next()
	for zero := tag.Timestamp; err == nil; tag, err = tags.Next() {
		m := s.encoderMessage(tag, zero)
		if err := client.WriteMessage(m); err != nil {
			return err
		}
		s.sent.Add(int64(len(m.Payload)))
		s.position.Store(tag.Timestamp)
		s.viewer.Store(viewer)
	}
	return err
}

func (s *sender) encoderMessage(tag flv.Tag, zero uint32) rtmp.Message {
	m := rtmp.Message{Type: rtmp.MessageType(tag.Type), Timestamp: tag.Timestamp - zero, Payload: tag.Body}
	if early := zero - tag.Timestamp; early < 10_000 {
		m.Timestamp = 0 // audio from just before the first keyframe
	}
	if name, values := scriptData(tag); name == "onMetaData" {
		// The route is in the metadata too, which other servers pass on.
		route := amf.Property{Name: flvsource.RouteField, Value: string(s.stream.Route())}
		fields := append(amf.ECMAArray(amf.AsObject(values[0])), route)
		m.Payload, _ = amf.Append(nil, "@setDataFrame", name, fields) // what has been decoded can be encoded
		m.Timestamp = 0                                               // or FFmpeg takes it for subtitles
	}
	return m
}
