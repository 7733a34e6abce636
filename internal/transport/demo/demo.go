// Package demo loops an embedded clip, as a publisher would.
package demo

import (
	"bytes"
	"context"
	_ "embed"
	"time"

	"spillway/internal/media/flvsource"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
	"spillway/remux/flv"
)

// Path is where the demo is on air.
const Path = "live/demo"

// The clip lasts a whole number of frames of both tracks. `make demo-clip` makes it.
const length = 8000 // ms

//go:embed clip.flv
var clip []byte

// headStart is sent at once, so that HLS plays as soon as the server is up.
const headStart = 6 * time.Second

// Run publishes until ctx ends. Like a pull, it gives way to a real publisher.
func Run(ctx context.Context, publish func(context.Context, string, stream.SourceInfo) (stream.Intake, error)) {
	for ctx.Err() == nil {
		playing, stop := context.WithCancelCause(ctx)
		intake, err := publish(playing, Path, stream.SourceInfo{
			Kind: stream.Demo, Role: stream.Primary, Protocol: "demo", Disconnect: stop,
		})
		if err == nil {
			loop(playing, intake)
			intake.Close(nil)
		}
		stop(nil)
		transport.Wait(ctx, time.Second)
	}
}

func loop(ctx context.Context, intake stream.Intake) {
	var reader flvsource.Reader
	start := time.Now().Add(-headStart)
	for lap := int64(0); ctx.Err() == nil; lap++ {
		for r := bytes.NewReader(clip[flv.HeaderSize:]); ctx.Err() == nil; {
			tag, err := flv.ReadTag(r)
			if err != nil {
				break
			}
			const frames = 1 // the packet type of both codecs
			if lap > 0 && (tag.Type == flv.TagScript || tag.Body[1] != frames) || tag.Timestamp >= length {
				continue
			}
			at := lap*length + int64(tag.Timestamp)
			transport.Wait(ctx, time.Until(start.Add(time.Duration(at)*time.Millisecond)))
			tag.Timestamp = uint32(at)
			intake.Write(reader.Read(tag))
		}
	}
}
