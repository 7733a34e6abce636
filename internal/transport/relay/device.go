package relay

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"time"

	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/transport/rtsp"
	"spillway/internal/transport/srt"
	"spillway/remux"
)

// A device may have to start its encoder, and has no cache that opens with a keyframe.
const deviceAnswerWait, deviceStartWait = 12 * time.Second, 19 * time.Second

func dialDevice(ctx context.Context, origin Origin, path string, u *url.URL) (*upstream, error) {
	if u.Scheme == "srt" {
		return dialSRT(ctx, origin, u)
	}
	camera, err := config.ReadRTSP(u)
	if err != nil {
		return nil, err
	}
	session, err := rtsp.Dial(ctx, rtsp.Options{
		URL: camera.URL, UDP: camera.UDP, Fingerprint: camera.Fingerprint, Program: origin.TSProgram, Stream: path,
	})
	if err != nil {
		return nil, err
	}
	return &upstream{protocol: u.Scheme, feed: session.Feed}, nil
}

func dialSRT(ctx context.Context, origin Origin, u *url.URL) (*upstream, error) {
	call, err := config.ReadSRT(u)
	if err != nil {
		return nil, err
	}
	conn, err := srt.Dial(ctx, u.Host, srt.Options{
		StreamID: call.StreamID, Passphrase: call.Passphrase, Latency: cmp.Or(call.Latency, origin.SRTLatency),
	})
	if err != nil {
		return nil, err
	}
	conn.Program = origin.TSProgram
	return &upstream{protocol: u.Scheme, feed: conn.Feed}, nil
}

// feedMessages returns nil once the stream is no longer wanted.
func (p *Puller) feedMessages(ctx context.Context, pl *pull, up *upstream, source stream.Intake, watchdog *time.Timer,
) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog.Reset(deviceStartWait)
	var checked time.Time
	err := up.feed(ctx, func(m stream.Message) {
		source.Write(m)
		if m.Programs != nil {
			pl.connection.hasPrograms.Store(true)
		}
		if len(m.Packets) == 0 || m.Packets[0].Type != remux.PacketFrames || time.Since(checked) < poll {
			return
		}
		watchdog.Reset(silenceWait)
		if checked = time.Now(); !p.wanted(pl) {
			cancel(errUnwanted)
		}
	})
	if errors.Is(context.Cause(ctx), errUnwanted) {
		return nil
	}
	return err
}
