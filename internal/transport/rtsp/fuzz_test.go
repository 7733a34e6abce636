package rtsp

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/conn"

	"spillway/internal/media/stream"
	"spillway/internal/testing/everyformat"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

// capture is a session of a real sender.
type capture struct {
	sdp    string
	frames [][]byte // interleaved
}

func captures(t testing.TB) map[string]capture {
	files, _ := filepath.Glob("testdata/*.rtsp")
	all := map[string]capture{}
	for _, file := range files {
		b, err := os.ReadFile(file)
		testkit.Check(t, err)
		sdp, rest, _ := bytes.Cut(b, []byte("\r\n\r\n"))
		c := capture{sdp: string(sdp)}
		for len(rest) > 0 {
			size := frameHeaderSize + int(binary.BigEndian.Uint16(rest[2:]))
			c.frames = append(c.frames, rest[:size])
			rest = rest[size:]
		}
		all[strings.TrimSuffix(filepath.Base(file), ".rtsp")] = c
	}
	if len(all) == 0 {
		t.Fatal("there are no captures")
	}
	return all
}

func inOrder(all map[string]capture) (list []capture) {
	for _, name := range slices.Sorted(maps.Keys(all)) {
		list = append(list, all[name])
	}
	return list
}

func interleave(channel byte, packet []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{frameMark, channel}, uint16(len(packet))), packet...)
}

// replay passes reads of a connection to a receiver, and returns what the client would get.
func replay(o Options, sdp string, reads [][]byte, gap func(read int) time.Duration, write func(stream.Message),
) (forClient []byte) {
	r := newReceiver(o, write, func(error) {})
	f := framing{receiver: r, channels: new([256]route)}
	for i, m := range readOffer(sdp).media {
		r.add(i, m)
		f.channels[2*i] = route{useRTP, uint8(i)}
		f.channels[2*i+1] = route{useRTCP, uint8(i)}
	}
	var now time.Duration
	for i, b := range reads {
		now += gap(i)
		r.settle(now)
		for len(b) > 0 {
			n := copy(f.room(), b)
			f.take(n, true, now)
			b = b[n:]
		}
		r.settle(now)
	}
	r.flush()
	return f.forClient
}

func evenly(reads int) func(int) time.Duration {
	return func(int) time.Duration { return 2 * time.Second / time.Duration(reads) }
}

func TestCapturesReachEveryMuxer(t *testing.T) {
	for name, c := range captures(t) {
		s := everyformat.Open(t)
		replay(Options{}, c.sdp, c.frames, evenly(len(c.frames)), s.Write)
		s.Finish()
		video, audio := s.Frames(remux.Video), s.Frames(remux.Audio)
		if len(video) != 50 || len(audio) == 0 || audio[len(audio)-1].PTS-audio[0].PTS < 1700*ms {
			t.Errorf("%s: %d frames of video and %d of audio", name, len(video), len(audio))
		}
	}
}

func TestJunkAndMessagesBetweenFramesCostNothing(t *testing.T) {
	const answer = "RTSP/1.0 200 OK\r\nCSeq: 9\r\nContent-Length: 2\r\n\r\n$\x00"
	c := captures(t)["ffmpeg-h264-pcma"]
	frames := func(reads [][]byte) (data [][]byte, forClient string) {
		b := replay(Options{}, c.sdp, reads, func(int) time.Duration { return 0 }, func(m stream.Message) {
			for _, p := range m.Packets {
				data = append(data, p.Data)
			}
		})
		return data, string(b)
	}
	want, _ := frames(c.frames)
	for between, wanted := range map[string]string{
		"\r\n": "", "\x00\x00\x00": "", "RT": "", "SETUP\x00": "", "x$\x00\xff\xffab": "", "$\x09\xff\xff\x00\x00": "",
		"$\x09\x00\x03\x80ab": "", "$\x00\x00\x00": "", answer: answer, "junk" + answer: answer,
		"RTSP/1.1 200 OK\nCSeq :9\nno field\ncontent-length:  2\n\n$\x00": answer,
		"ANNOUNCE %zz RTSP/1.0\r\nCSeq: 1\r\n\r\n":                        "OPTIONS * RTSP/1.0\r\nCSeq: 1\r\n",
	} {
		all := bytes.Join(c.frames, []byte(between))
		for _, size := range []int{3, 1000, len(all)} {
			got, forClient := frames(slices.Collect(slices.Chunk(all, size)))
			if !slices.EqualFunc(got, want, bytes.Equal) || wanted == "" && forClient != "" ||
				wanted != "" && strings.Count(forClient, wanted) != len(c.frames)-1 {
				t.Errorf("%q in reads of %d: %d of %d packets, and %.60q",
					between, size, len(got), len(want), forClient)
			}
		}
	}
}

func TestAHeadThatNeverEndsIsSkippedAtOnce(t *testing.T) {
	message, size := readMessage(bytes.Repeat([]byte("PLAY \n"), maxHeadSize))
	if message != nil || size > 6-maxHeadSize {
		t.Errorf("%d bytes give %.20q", size, message)
	}
}

// playDamaged edits a capture's packets, or its frames with their headers, as the flags say.
func playDamaged(t *testing.T, c capture, flags uint8, script []byte) {
	const udp, framingToo, stalls, allAtOnce = 1, 2, 4, 8
	frames := c.frames
	if flags&framingToo == 0 {
		frames = nil
		for _, frame := range c.frames { // the channel goes last, where an edit seldom changes it
			frames = append(frames, append(slices.Clone(frame[frameHeaderSize:]), frame[1]))
		}
	}
	frames = everyformat.Mutate(frames, script)
	for i, b := range frames {
		if flags&framingToo == 0 && len(b) > 0 {
			frames[i] = interleave(b[len(b)-1]%4, b[:len(b)-1])
		}
	}
	write, finish := everyformat.New(t)
	replay(Options{UDP: flags&udp != 0}, c.sdp, frames, func(i int) time.Duration {
		if flags&stalls != 0 && i%37 == int(flags>>4) {
			return time.Duration(flags>>4) * 300 * ms
		} else if flags&allAtOnce != 0 {
			return 0
		}
		return evenly(len(c.frames))(i)
	}, write)
	finish()
}

func TestDamagedSessions(t *testing.T) {
	chance := rand.NewChaCha8([32]byte{})
	for _, c := range inOrder(captures(t)) {
		for i := range 48 {
			script := make([]byte, 1+6*(1+i%24))
			_, _ = chance.Read(script)
			playDamaged(t, c, script[0], script[1:])
		}
	}
}

// FuzzDamagedSession edits whole sessions of real senders.
func FuzzDamagedSession(f *testing.F) {
	all := inOrder(captures(f))
	for i := range all {
		f.Add(uint8(i), uint8(i), testkit.Hex("00 000009 0d 03  06 000020 00 02  08 000030 01 00"))
	}
	f.Fuzz(func(t *testing.T, which, flags uint8, script []byte) {
		playDamaged(t, all[int(which)%len(all)], flags, script)
	})
}

// FuzzSession takes any SDP, and any bytes of the connection.
func FuzzSession(f *testing.F) {
	for _, c := range inOrder(captures(f)) {
		f.Add(c.sdp, append(bytes.Join(c.frames[:16], nil), "RTSP/1.0 200 OK\r\nCSeq: 5\r\n\r\n"...))
	}
	f.Add("m=audio 0 RTP/AVP 97\na=rtpmap:97 MP4A-LATM/8000\n",
		interleave(0, testkit.Hex("80e1 0001 00000000 00000000 200011901fe0080108")))
	f.Fuzz(func(t *testing.T, sdp string, received []byte) {
		checkWithTheClient(t, readOffer(sdp))
		write, finish := everyformat.New(t)
		forClient := replay(Options{}, sdp, slices.Collect(slices.Chunk(received, 500)), evenly(100), write)
		finish()
		// The client's goroutine is not ours to contain, so its parser must not panic at what it is given.
		client := conn.NewConn(bufio.NewReader(bytes.NewReader(forClient)), io.Discard)
		for err := error(nil); err == nil; {
			_, err = client.Read()
		}
	})
}

// BenchmarkReceive takes two seconds of a session at each turn.
func BenchmarkReceive(b *testing.B) {
	c := captures(b)["gstreamer-h264-latm"]
	b.ReportAllocs()
	for b.Loop() {
		replay(Options{}, c.sdp, c.frames, evenly(len(c.frames)), func(stream.Message) {})
	}
}
