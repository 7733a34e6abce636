package rtsp

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph264"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph265"
	"github.com/pion/rtp"
	"pgregory.net/rapid"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

const hevcMedia = "m=video 0 RTP/AVP 96\na=rtpmap:96 H265/90000\n"

// unitsOf returns the NAL units that the payloads of one frame hold.
func unitsOf(sdp string, payloads ...[]byte) [][]byte {
	v := newVideo(&elementary.Writer{Write: func(stream.Message) {}}, readOffer(sdp).media[0], new(clock))
	for _, payload := range payloads {
		v.take(packet{payload: payload})
	}
	return v.nals
}

func TestVideoPayloadsThatOtherClientsTolerate(t *testing.T) {
	const numbered = hevcMedia + "a=fmtp:96 sprop-max-don-diff=2"
	for name, c := range map[string]struct{ sdp, packets, want string }{
		"a fragment that starts and ends": {h264Media, "7cc5 88aa", "[6588aa]"},
		"the same in HEVC":                {hevcMedia, "6201d3 afaa", "[2601afaa]"},
		"no end, before a fragment":       {h264Media, "7c85 88, 7c05 aa, 7c85 42, 7c45 bb", "[6588aa 6542bb]"},
		"no end, before a whole unit":     {h264Media, "7c85 88, 7c05 aa, 6542bb", "[6588aa 6542bb]"},
		"an empty fragment":               {h264Media, "7c85 88, 7c05, 7c45 aa", "[6588aa]"},
		"FU-B":                            {h264Media, "7d85 0007 88, 7c45 aa", "[6588aa]"},
		"STAP-B":                          {h264Media, "79 0007 0002 68eb 0003 6588aa", "[68eb 6588aa]"},
		"an aggregate with padding":       {h264Media, "78 0003 6588aa 000000", "[6588aa]"},
		"an aggregate with a stray byte":  {hevcMedia, "6001 0004 2601afaa 07", "[2601afaa]"},
		"an aggregate with an empty unit": {h264Media, "78 0002 68eb 0000 0003 6588aa", "[68eb 6588aa]"},
		"a size that is too large":        {h264Media, "78 0002 68eb 0005 6588aa", "[68eb 6588aa]"},
		"start codes in an aggregate":     {h264Media, "78 0006 00000001 68eb 0007 00000001 6588aa", "[68eb 6588aa]"},
		"start codes in HEVC":             {hevcMedia, "00000001 4401c0 000001 2601afaa", "[4401c0 2601afaa]"},
		"a unit with a number":            {numbered, "2601 0007 afaa", "[2601afaa]"},
		"an aggregate with numbers":       {numbered, "6001 0007 0003 4401c0 00 0004 2601afaa", "[4401c0 2601afaa]"},
		"fragments with a number":         {numbered, "620193 0007 af, 620153 aa", "[2601afaa]"},
	} {
		var payloads [][]byte
		for text := range strings.SplitSeq(c.packets, ",") {
			payloads = append(payloads, testkit.Hex(text))
		}
		if got := fmt.Sprintf("%x", unitsOf(c.sdp, payloads...)); got != c.want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

// TestVideoIsReadAsTheLibraryReadsIt has the library's encoders cut and join the units of a frame.
func TestVideoIsReadAsTheLibraryReadsIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(20, 300).Draw(t, "packet size")
		avc := &rtph264.Encoder{PacketizationMode: 1, PayloadMaxSize: size}
		hevc := &rtph265.Encoder{PayloadMaxSize: size}
		if avc.Init() != nil || hevc.Init() != nil {
			t.Fatal("no encoder")
		}
		sdp, head, encode, decode := h264Media, []byte{0x41, 0x42}, avc.Encode, (&rtph264.Decoder{}).Decode
		if rapid.Bool().Draw(t, "HEVC") {
			sdp = hevcMedia
			head = []byte{2, 1, 0x42}
			encode = hevc.Encode
			decode = new(rtph265.Decoder).Decode
		}
		var frame, payloads, want [][]byte
		for _, body := range rapid.SliceOfN(rapid.SliceOfN(rapid.ByteMin(2), 1, 700), 1, 12).Draw(t, "units") {
			frame = append(frame, slices.Concat(head, body))
		}
		packets, err := encode(frame)
		for _, p := range packets {
			payloads = append(payloads, p.Payload)
			want, err = decode(p)
		}
		if got := unitsOf(sdp, payloads...); err != nil || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("%x, and not %x (%v)", got, want, err)
		}
	})
}

func TestHeadersThatOtherClientsTolerate(t *testing.T) {
	const fixed = "60 0001 00000002 00000003"
	for name, c := range map[string]struct{ packet, want string }{
		"contributors":                {"82" + fixed + "00000004 00000005 6588", "6588"},
		"an extension of ONVIF":       {"90" + fixed + "abac0001 01020304 6588", "6588"},
		"an extension that is broken": {"90" + fixed + "bede0001 1f000000 6588", "6588"},
		"padding":                     {"a0" + fixed + "6588 000003", "6588"},
		"padding that does not fit":   {"a0" + fixed + "6588", "6588"},
		"an extension that is cut":    {"90" + fixed + "abac0002 01020304", "refused"},
	} {
		got := "refused"
		if p, ok := readPacket(testkit.Hex(c.packet)); ok {
			got = fmt.Sprintf("%x", p.payload)
		}
		if got != c.want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestSequenceNumbers(t *testing.T) {
	const otherSender = 1 << 16
	run := func(from, to int) (numbers []int) {
		for ; from <= to; from++ {
			numbers = append(numbers, from)
		}
		return numbers
	}
	for name, c := range map[string]struct {
		udp     bool
		numbers []int // 30 ms apart
		want    string
	}{
		"a duplicate":          {false, []int{1, 2, 2, 3}, " 1 2 3"},
		"a loss":               {false, []int{1, 2, 5}, " 1 2 lost 2, 5"},
		"a new sender":         {false, []int{1, 2, otherSender + 900, otherSender + 901}, " 1 2 anew 900 901"},
		"a new SSRC alone":     {false, []int{1, 2, otherSender + 3}, " 1 2 3"},
		"reordering":           {true, []int{65534, 65535, 1, 2, 0, 1, 3}, " 65534 65535 0 1 2 3"},
		"one that is too late": {true, []int{1, 2, 4, 5, 6, 7, 8, 3, 9}, " 1 2 lost 1, 4 5 6 7 8 9"},
		"a new sender, on UDP": {true, []int{8, 9, otherSender + 2, otherSender + 3}, " 8 9 anew 2 3"},
		"numbers from afar":    {true, []int{900, 901, 1, 2}, " 900 901 anew 1 2"},
		"numbers from nearby":  {true, append([]int{90, 91}, run(1, maxLate+2)...), " 90 91 anew 33 34"},
	} {
		got := ""
		s := sequence{reorders: c.udp, next: func(p packet) {
			if p.lost > 0 {
				got += fmt.Sprintf(" lost %d,", p.lost)
			} else if p.restarts {
				got += " anew"
			}
			got += fmt.Sprint(" ", p.sequence)
		}}
		for i, n := range c.numbers {
			s.take(packet{sequence: uint16(n), ssrc: uint32(n >> 16), arrival: time.Duration(i) * 30 * ms})
		}
		if got != c.want {
			t.Errorf("%s:%s", name, got)
		}
	}
}

func TestASenderThatRestartsGoesOn(t *testing.T) {
	w := watch(h264Media + sprop(sps, pps))
	for i, slice := range [][]byte{idr, inter, inter, idr, inter} {
		h := w.header(0, uint32(i*step), true)
		if i > 2 {
			h = rtp.Header{
				Version: 2, PayloadType: 96, Marker: true, SSRC: 7,
				SequenceNumber: h.SequenceNumber + 5000, Timestamp: h.Timestamp + 1<<30,
			}
		}
		w.sendRaw(0, marshal(h, slice))
		w.waitUntil(w.now + 40*ms)
	}
	if got := w.shown(); got != "h264 720: K0 40 80 K120 160 [time_jump]" {
		t.Error(got)
	}
}

func TestAFrameThatIsTooLargeIsDropped(t *testing.T) {
	w := watch(h264Media + sprop(sps, pps))
	w.send(0, 0, true, idr)
	w.send(0, step, true, inter)
	w.send(0, 2*step, false, []byte{0x7C, 0x81, 0x9A})
	for range maxFrameSize>>15 + 1 {
		w.send(0, 2*step, false, append([]byte{0x7C, 1}, bytes.Repeat([]byte{7}, 1<<15)...))
	}
	w.send(0, 3*step, true, idr)
	if got := w.shown(); !strings.HasPrefix(got, "h264 720: K0 40 K120 [too_large") || cap(w.video.buffer) > 1<<20 {
		t.Errorf("%s, with a buffer of %d", got, cap(w.video.buffer))
	}
}

func TestBytesThatGiveNoFramesAreExplained(t *testing.T) {
	packetOf := func(payloadType uint8, payload []byte) []byte {
		return marshal(rtp.Header{Version: 2, PayloadType: payloadType, Marker: true}, payload)
	}
	for name, c := range map[string]struct {
		read          []byte
		want, leftOut string
	}{
		"another payload type": {interleave(0, packetOf(35, idr)),
			"its H264 video with payload type 35, but has described it as 96",
			"[H264 video with a wrong payload type]"},
		"another channel": {interleave(8, packetOf(96, idr)), obstacleChannel, "[]"},
		"no RTP":          {interleave(0, idr), obstacleNotRTP, "[]"},
		"no frames":       {[]byte("something else"), obstacleNotRTP, "[]"},
		"no keyframe":     {interleave(0, packetOf(96, inter)), "no keyframe", "[]"},
	} {
		synctest.Test(t, func(t *testing.T) {
			var told stream.Message
			gap := func(int) time.Duration {
				time.Sleep(40 * ms)
				return 40 * ms
			}
			reads := slices.Repeat([][]byte{c.read}, 100)
			replay(Options{}, h264Media+sprop(sps, pps), reads, gap, func(m stream.Message) {
				told.Size += m.Size
				told.Obstacle = cmp.Or(m.Obstacle, told.Obstacle)
				told.LeftOut = append(told.LeftOut, m.LeftOut...)
			})
			if !strings.Contains(told.Obstacle, c.want) || told.Size < 80*len(idr) ||
				fmt.Sprint(told.LeftOut) != c.leftOut {
				t.Errorf("%s: %d bytes, %q and %v", name, told.Size, told.Obstacle, told.LeftOut)
			}
		})
	}
}

func TestPacketsAllocateNothing(t *testing.T) {
	r := newReceiver(Options{}, func(stream.Message) {}, nil)
	r.add(0, readOffer(h264Media + sprop(sps, pps)).media[0])
	f := framing{receiver: r, channels: &[256]route{{use: useRTP}}}
	var sequence uint16
	perFrame := func(packets int) float64 {
		var frame [][]byte
		for i := range packets {
			h := rtp.Header{Version: 2, PayloadType: 96, Marker: i == packets-1}
			flags := map[int]byte{0: 0x80, packets - 1: 0x40}[i]
			payload := append([]byte{0x7C, flags | 5}, bytes.Repeat(idr[1:], 700)...)
			frame = append(frame, interleave(0, marshal(h, payload)))
		}
		var frames uint32
		send := func() {
			frames++
			for _, b := range frame {
				sequence++
				copy(b[6:], []byte{byte(sequence >> 8), byte(sequence), 0, byte(frames >> 4), byte(frames << 4), 0})
				f.take(copy(f.room(), b), true, time.Duration(frames)*45*ms)
				r.settle(time.Duration(frames) * 45 * ms)
			}
		}
		for range 5 {
			send()
		}
		return testing.AllocsPerRun(20, send)
	}
	if few, many := perFrame(2), perFrame(60); many != few || few > 1 || !r.video.track.Started() {
		t.Errorf("a frame of 2 packets takes %v allocations, and one of 60 takes %v", few, many)
	}
}

func TestMPEGTSPlaysAndPassesLossesOn(t *testing.T) {
	c := captures(t)["gstreamer-mp2t"]
	const dynamic = "m=audio 0 RTP/AVP 0\na=control:a\nm=application 0 RTP/AVP 33\na=rtpmap:33 mp2t/90000\n"
	whole := watch(dynamic)
	whole.leaveOut(whole.offer.leftOut)
	lossy := watch("m=video 0 RTP/AVP 33\n")
	for i, frame := range c.frames {
		if frame[1] == 0 {
			whole.sendRaw(0, frame[frameHeaderSize:])
		}
		if frame[1] == 0 && i != len(c.frames)/4 {
			lossy.sendRaw(0, frame[frameHeaderSize:])
		}
	}
	whole.finish()
	lossy.finish()
	last := slices.DeleteFunc(whole.messages, func(m stream.Message) bool { return m.LeftOut == nil })
	if len(whole.own(remux.Video)) != 50 || len(whole.own(remux.Audio)) < 60 || whole.repairs != nil ||
		fmt.Sprint(last[len(last)-1].LeftOut) != "[PCMU audio]" {
		t.Errorf("%s, with %d frames of audio, leaving out %v", whole.shown(), len(whole.own(remux.Audio)), last)
	}
	if got := len(lossy.own(remux.Video)); got < 25 || !slices.Contains(lossy.repairs, remux.RepairLostPackets) {
		t.Errorf("after a loss: %s", lossy.shown())
	}
	other := watch("m=video 0 RTP/AVP 98\na=rtpmap:98 MP2T/90000")
	for range 2000 {
		other.send(0, 0, false, bytes.Repeat(inter, 400))
	}
	if !errors.Is(other.failure, errNotTS) {
		t.Errorf("another payload ends with %v", other.failure)
	}
}
