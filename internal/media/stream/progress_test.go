package stream_test

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestASourceWhoseBytesGiveNoFramesSaysWhy(t *testing.T) {
	aac := func(kind remux.PacketType, at int, data string) stream.Message {
		p := remux.Packet{Kind: remux.Audio, Codec: remux.AAC, Type: kind, Timestamp: uint32(at)}
		p.Data = testkit.Hex(data)
		return stream.Message{Size: 100, Packets: []remux.Packet{p}}
	}
	for want, m := range map[string]stream.Message{
		"It is scrambled.":             {Size: 100, Obstacle: "It is scrambled."},
		remux.RepairMalformed.Advice(): {Size: 100, Fault: remux.RepairMalformed},
		stream.UnknownObstacle:         {Size: 100},
		"":                             {},
	} {
		synctest.Test(t, func(t *testing.T) {
			var log bytes.Buffer
			hub := &stream.Hub{
				Log:      slog.New(slog.NewTextHandler(&log, nil)),
				Settings: func(string) stream.Settings { return stream.Settings{} },
			}
			source, err := hub.Publish(t.Context(), "live/cam", stream.SourceInfo{Role: stream.Backup})
			testkit.Check(t, err)
			sendFor := func(seconds int, next func(at int) stream.Message) (says string) {
				for at := 0; at < 1000*seconds; at += 21 {
					source.Write(next(at))
					time.Sleep(21 * time.Millisecond)
				}
				return source.Stream().Status().Sources[0].NoFrames
			}
			useless := func(int) stream.Message { return m }
			if says := sendFor(1, useless); says != "" {
				t.Errorf("at once, it says %q", says)
			}
			if says := sendFor(4, useless); says != want {
				t.Errorf("before any frame, it says %q; want %q", says, want)
			}
			source.Write(aac(remux.PacketConfig, 0, "1190"))
			frames := func(at int) stream.Message { return aac(remux.PacketFrames, at, "211004608c1c") }
			if says := sendFor(2, frames); says != "" {
				t.Errorf("with frames, it says %q", says)
			}
			if says := sendFor(3, useless); says != want {
				t.Errorf("after the last frame, it says %q; want %q", says, want)
			}
			source.Close(nil)
			if _, line, _ := strings.Cut(log.String(), "source left"); !strings.Contains(line, want) {
				t.Errorf("the log says%s", line)
			}
		})
	}
}
