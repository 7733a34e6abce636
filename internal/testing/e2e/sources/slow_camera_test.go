package sources_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/pion/rtp"

	"spillway/internal/media/elementary"
	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

// slowCamera is the library's server, since GStreamer's holds such sparse video back.
type slowCamera struct {
	stream *gortsplib.ServerStream
	played chan struct{}
}

func (c *slowCamera) OnDescribe(*gortsplib.ServerHandlerOnDescribeCtx,
) (*base.Response, *gortsplib.ServerStream, error) {
	return &base.Response{StatusCode: base.StatusOK}, c.stream, nil
}

func (c *slowCamera) OnSetup(*gortsplib.ServerHandlerOnSetupCtx) (*base.Response, *gortsplib.ServerStream, error) {
	return &base.Response{StatusCode: base.StatusOK}, c.stream, nil
}

func (c *slowCamera) OnPlay(*gortsplib.ServerHandlerOnPlayCtx) (*base.Response, error) {
	select {
	case c.played <- struct{}{}:
	default:
	}
	return &base.Response{StatusCode: base.StatusOK}, nil
}

// serveSlowly sends the NAL units of H.264 in real time, with one slice in each interval.
func serveSlowly(t *testing.T, nals [][]byte, interval time.Duration, hasAudio bool) (address string) {
	const tick = 100 * time.Millisecond
	h264 := &format.H264{PayloadTyp: 96, PacketizationMode: 1}
	media := []*description.Media{{Type: description.MediaTypeVideo, Formats: []format.Format{h264}}}
	if hasAudio {
		media = append(media, &description.Media{Type: description.MediaTypeAudio, Formats: []format.Format{
			&format.G711{PayloadTyp: 8, SampleRate: 8000, ChannelCount: 1},
		}})
	}
	c := &slowCamera{played: make(chan struct{}, 1)}
	server := &gortsplib.Server{Handler: c, RTSPAddress: rig.FreeAddress(t)}
	testkit.Check(t, server.Start())
	c.stream = &gortsplib.ServerStream{Server: server, Desc: &description.Session{Medias: media}}
	testkit.Check(t, c.stream.Initialize())
	video, err := h264.CreateEncoder()
	testkit.Check(t, err)
	send := func(ticks int) {
		at := time.Duration(ticks) * tick
		if hasAudio {
			silence := bytes.Repeat([]byte{0xD5}, 800)
			_ = c.stream.WritePacketRTP(media[1], &rtp.Packet{Payload: silence, Header: rtp.Header{
				Version: 2, PayloadType: 8, SequenceNumber: uint16(ticks), Timestamp: uint32(800 * ticks),
			}})
		}
		end := 1 + slices.IndexFunc(nals, func(nal []byte) bool { return elementary.IsSlice(remux.H264, nal) })
		if at%interval != 0 || end == 0 {
			return
		}
		packets, _ := video.Encode(nals[:end]) // what fails here is missing from the viewer's pictures
		for _, p := range packets {
			p.Timestamp = uint32(remux.Ticks(at, 90000))
			_ = c.stream.WritePacketRTP(media[0], p)
		}
		nals = nals[end:]
	}
	var running sync.WaitGroup
	running.Go(func() {
		var began time.Time
		select {
		case <-c.played:
			began = time.Now().Add(5 * tick) // once the answer has gone out
		case <-t.Context().Done():
		}
		for ticks := 0; t.Context().Err() == nil; ticks++ {
			time.Sleep(time.Until(began.Add(time.Duration(ticks) * tick)))
			send(ticks)
		}
	})
	t.Cleanup(func() {
		running.Wait()
		c.stream.Close()
		server.Close()
	})
	return server.RTSPAddress
}

func TestASlowCameraKeepsItsTimes(t *testing.T) {
	t.Parallel()
	const pictures, interval = 3, 5 * time.Second
	file := filepath.Join(t.TempDir(), "slow.h264")
	rig.Output(t, "ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=160x96", "-frames:v", "6", "-bf", "0", file)
	b, err := os.ReadFile(file)
	testkit.Check(t, err)
	settings, cameras := "paths:\n", map[string]bool{"sound": true, "silent": false}
	for name, hasAudio := range cameras {
		settings += fmt.Sprintf("  - {match: cams/%s, origin: 'rtsp://%s/main'}\n",
			name, serveSlowly(t, elementary.Split(nil, b), interval, hasAudio))
	}
	s, viewers := start(t, settings), map[string]rig.Decoder{}
	for name := range cameras {
		length := fmt.Sprint((pictures-1)*interval.Seconds() + 0.5)
		viewers[name] = rig.Decode(t, s.HTTP+"/cams/"+name+".flv", "-t", length)
	}
	sent := rig.Decode(t, file).Finish().Hashes("video")
	for name, viewer := range viewers {
		shown := viewer.Finish().Frames("video")
		shown = slices.CompactFunc(shown, func(a, b rig.Decoded) bool { return a.Hash == b.Hash })
		for i, hash := range sent[:pictures] {
			if len(shown) <= i || shown[i].Hash != hash ||
				(shown[i].Time-shown[0].Time-time.Duration(i)*interval).Abs() > 50*time.Millisecond {
				t.Fatalf("%s: the pictures are %v", name, shown)
			}
		}
	}
}
