package rtsp

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/ntp"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	sps      = testkit.Hex("6764001facb200a00b760220000003002000000781e3064901")    // 1280x720
	otherSPS = testkit.Hex("6764001eacd940a02ff97011000003000100000300 3c0f162d96") // 640x360, and reorders
	pps      = testkit.Hex("68ebc3cb22c0")
	idr      = testkit.Hex("6588aa")
	inter    = testkit.Hex("419aaa")
	// moreOfIDR is a second slice.
	moreOfIDR = testkit.Hex("6542aa")
)

const (
	h264Media = "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"
	pcmaMedia = "m=audio 0 RTP/AVP 8\r\na=control:audio\r\n"
	aacMedia  = "m=audio 0 RTP/AVP 97\na=rtpmap:97 mpeg4-generic/16000/1\n"
	step      = 3600 // 40 ms
)

func sprop(sets ...[]byte) string {
	var list []string
	for _, set := range sets {
		list = append(list, base64.StdEncoding.EncodeToString(set))
	}
	return "a=fmtp:96 packetization-mode=1; sprop-parameter-sets=" + strings.Join(list, ",") + "\r\n"
}

// watcher gives packets to a receiver, and what that makes of them to a normaliser.
type watcher struct {
	*receiver
	offer      *offer
	normaliser remux.Normaliser
	sequences  [maxMedia]uint16
	now        time.Duration
	messages   []stream.Message // without their packets

	declared []*remux.Track
	frames   map[remux.Kind][]*remux.Frame
	repairs  []remux.Repair
	failure  error
}

func watch(sdp string) *watcher { return watchWith(Options{}, sdp) }

func watchWith(o Options, sdp string) *watcher {
	w := &watcher{offer: readOffer(sdp), frames: map[remux.Kind][]*remux.Frame{}}
	w.normaliser = remux.Normaliser{Sink: w, OnRepair: w.note}
	w.receiver = newReceiver(o, func(m stream.Message) {
		w.note(m.Fault)
		for _, p := range m.Packets {
			w.normaliser.Write(p)
		}
		m.Packets = nil
		w.messages = append(w.messages, m)
	}, func(err error) { w.failure = err })
	for i, m := range w.offer.media {
		w.add(i, m)
	}
	return w
}

func (w *watcher) note(r remux.Repair) {
	if r != "" && !slices.Contains(w.repairs, r) {
		w.repairs = append(w.repairs, r)
	}
}

func (w *watcher) Begin(tracks []*remux.Track) { w.declared = tracks }
func (w *watcher) WriteFrame(f *remux.Frame) {
	w.frames[f.Track.Kind] = append(w.frames[f.Track.Kind], f)
}

func (w *watcher) send(track int, stamp uint32, marker bool, payloads ...[]byte) {
	for _, payload := range payloads {
		w.sendRaw(track, marshal(w.header(track, stamp, marker), payload))
	}
}

// header returns that of the track's next packet.
func (w *watcher) header(track int, stamp uint32, marker bool) rtp.Header {
	w.sequences[track]++
	return rtp.Header{
		Version: 2, SequenceNumber: w.sequences[track], Timestamp: stamp, Marker: marker,
		PayloadType: w.offer.media[track].payload,
	}
}

func marshal(h rtp.Header, payload []byte) []byte {
	b, err := (&rtp.Packet{Header: h, Payload: payload}).Marshal()
	if err != nil {
		panic(err)
	}
	return b
}

// sendRaw wipes the packet afterwards, as the next read would.
func (w *watcher) sendRaw(track int, b []byte) {
	b = bytes.Clone(b)
	w.takeRTP(track, b, w.now)
	w.settle(w.now)
	clear(b)
}

func (w *watcher) sendReport(track int, stamp uint32, wall time.Duration) {
	b, _ := (&rtcp.SenderReport{RTPTime: stamp, NTPTime: ntp.Encode(time.Unix(1e9, 0).Add(wall))}).Marshal()
	w.takeRTCP(track, b, w.now)
}

// waitUntil lets time pass as a session does.
func (w *watcher) waitUntil(now time.Duration) {
	for w.now < now {
		w.now = min(w.now+settleStep, now)
		w.settle(w.now)
	}
}

func (w *watcher) finish() {
	w.flush()
	w.normaliser.Flush()
}

// own returns the frames that are no fillers.
func (w *watcher) own(kind remux.Kind) []*remux.Frame {
	return slices.DeleteFunc(slices.Clone(w.frames[kind]), func(f *remux.Frame) bool { return f.Filler })
}

// shown describes the video, with K for a keyframe.
func (w *watcher) shown() string {
	w.finish()
	if w.declared == nil {
		return fmt.Sprint("nothing ", w.repairs)
	}
	text := fmt.Sprintf("%s %d:", w.declared[0].Codec, w.declared[0].Height)
	for _, f := range w.frames[remux.Video] {
		at := f.PTS - w.frames[remux.Video][0].PTS
		text += fmt.Sprintf(" %s%d", map[bool]string{true: "K"}[f.Key], at.Milliseconds())
	}
	return text + fmt.Sprint(" ", w.repairs)
}

func TestVideoAsCamerasSendIt(t *testing.T) {
	const want = "h264 720: K0 40 K80 120 []"
	const start = 1<<32 - step // so that the timestamps wrap
	type sender func(w *watcher, at uint32, slice []byte, key bool)
	plain := func(sets ...[]byte) sender {
		return func(w *watcher, at uint32, slice []byte, key bool) {
			if key {
				w.send(0, at, false, sets...)
			}
			w.send(0, at, true, slice)
		}
	}
	withCode := func(nals ...[]byte) []byte { return bytes.Join(append([][]byte{nil}, nals...), []byte{0, 0, 0, 1}) }
	for name, c := range map[string]struct {
		sdp   string
		send  sender
		waits bool
	}{
		"sets only in the SDP":         {sdp: sprop(sps, pps), send: plain()},
		"sets only in band":            {send: plain(sps, pps)},
		"a PPS only in the SDP":        {sdp: sprop(pps), send: plain(sps)},
		"other sets in the SDP":        {sdp: sprop(otherSPS, pps), send: plain(sps, pps)},
		"damaged sets in the SDP":      {sdp: "a=fmtp:96 sprop-parameter-sets=Z0I=,!!", send: plain(sps, pps)},
		"swapped sets with start code": {sdp: sprop(withCode(pps), withCode(sps)), send: plain()},
		"sets that are marked, with the last frame's time": {send: func(w *watcher, at uint32, slice []byte, key bool) {
			if key {
				w.send(0, at-step, true, sps, pps)
			}
			w.send(0, at, true, slice)
		}},
		"a whole frame as one fragmented unit": {send: func(w *watcher, at uint32, slice []byte, _ bool) {
			all := append(bytes.Clone(sps), withCode(pps, slice)...)
			w.send(0, at, false, append([]byte{0x7C, 0x87}, all[1:9]...))
			w.send(0, at, true, append([]byte{0x7C, 0x47}, all[9:]...))
		}},
		"no markers": {sdp: sprop(sps, pps), waits: true, send: func(w *watcher, at uint32, slice []byte, _ bool) {
			w.send(0, at, false, slice)
		}},
		"a marker on each slice": {waits: true, send: func(w *watcher, at uint32, slice []byte, _ bool) {
			w.send(0, at, true, sps, pps, slice, []byte{slice[0], moreOfIDR[1], 1})
		}},
		"private packets in its sequence": {send: func(w *watcher, at uint32, slice []byte, key bool) {
			plain(sps, pps)(w, at, slice, key)
			private := w.header(0, at, false)
			private.PayloadType = 112
			w.sendRaw(0, marshal(private, inter))
		}},
		"sequence numbers that skip": {sdp: sprop(sps, pps), send: func(w *watcher, at uint32, slice []byte, _ bool) {
			w.sequences[0] += 9
			w.send(0, at, true, slice)
		}},
	} {
		w := watch(h264Media + c.sdp)
		for i, slice := range [][]byte{idr, inter, idr, inter} {
			c.send(w, start+uint32(i*step), slice, i%2 == 0)
		}
		if c.waits {
			w.send(0, 3*step, false, inter)
		}
		if got := w.shown(); got != want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestVideoInAnotherCodecThanTheSDPSays(t *testing.T) {
	w := watch("m=video 0 RTP/AVP 96\na=rtpmap:96 H265/90000\na=fmtp:96 sprop-sps=AAAA")
	w.send(0, 0, true, sps, pps, idr)
	w.send(0, step, true, inter)
	if got := w.shown(); got != "h264 720: K0 40 [wrong_codec]" {
		t.Error(got)
	}
}

func TestAJoinAndALossWaitForAKeyframe(t *testing.T) {
	w := watch(h264Media + sprop(sps, pps))
	w.send(0, 0, true, []byte{0x7C, 0x41, 1}) // the end of a frame
	for i, slice := range [][]byte{inter, idr, inter, nil, inter, idr} {
		if slice == nil {
			w.sequences[0]++
		} else {
			w.send(0, uint32(i*step), true, slice)
		}
	}
	if got := w.shown(); got != "h264 720: K0 40 K160 [lost_packets]" {
		t.Error(got)
	}
}

func TestTimestampsThatRepeatOrStepBackCostNoFrame(t *testing.T) {
	w := watch(h264Media + sprop(sps, pps))
	w.send(0, 0, true, idr)
	for _, at := range []uint32{1, 1, 3, 2, 5, 6, 7} {
		w.send(0, at*step, true, inter)
	}
	w.finish()
	frames := w.frames[remux.Video]
	for i := 1; i < len(frames); i++ {
		if frames[i].DTS <= frames[i-1].DTS || frames[i].PTS <= frames[i-1].PTS {
			t.Errorf("frame %d is out of order: %s", i, w.shown())
		}
	}
	if len(frames) != 8 {
		t.Error(w.shown())
	}
}

func TestFramesThatLeadTheFirstAreDropped(t *testing.T) {
	w := watch(h264Media + sprop(otherSPS, pps))
	w.send(0, 2*step, true, idr)
	for _, at := range []uint32{0, 1, 4, 3} {
		w.send(0, at*step, true, inter)
	}
	if got := w.shown(); got != "h264 360: K0 80 40 []" {
		t.Error(got)
	}
}

func TestTimesOfDecoding(t *testing.T) {
	if depth, err := declaredDepth(remux.H264, otherSPS); depth != 2 || err != nil {
		t.Errorf("the SPS says %d, with %v", depth, err)
	}
	for _, declared := range []int{0, 2, 4} {
		o, last := decodingOrder{depth: declared}, -time.Hour
		for i := range 64 {
			pts := time.Duration(max((i+3)/4*4+[]int{0, -2, -3, -1}[(i+3)%4], 0)) * 40 * time.Millisecond
			dts := o.next(pts, false)
			if learning := declared == 0 && i < 8; !learning && (dts <= last || dts > pts) {
				t.Fatalf("depth %d, frame %d: DTS %v after %v, PTS %v", declared, i, dts, last, pts)
			}
			last = dts
		}
	}
}

func TestAudioAsCamerasSendIt(t *testing.T) {
	const hbr = "streamtype=5;mode=AAC-hbr;SizeLength=13;indexlength=3;indexdeltalength=3"
	for name, c := range map[string]struct{ sdp, packets, want string }{
		"two frames": {aacMedia + "a=fmtp:97 config=1408;" + hbr,
			"0020 0010 0008 0118 07", "aac 16000: 0118 07"},
		"no configuration":         {aacMedia, "0010 0010 0118", "aac 16000: 0118"},
		"an fmtp of another one":   {aacMedia + "a=fmtp:104 config=1188;" + hbr, "0010 0010 0118", "aac 48000: 0118"},
		"a frame in two packets":   {aacMedia, "0010 0018 0118, 0010 0018 07", "aac 16000: 011807"},
		"ADTS within":              {aacMedia, "0010 0048 fff16040013ffc 0118", "aac 16000: 0118"},
		"ADTS beyond its size":     {aacMedia, "0010 0010 fff16040013ffc 0118", "aac 16000: 0118"},
		"ADTS with no sizes":       {aacMedia, "fff16040013ffc 0118 fff16040011ffc 07", "aac 16000: 0118 07"},
		"a size that is too large": {aacMedia, "0010 0030 0118; 0010 0008 07", "aac 16000: 0118 07"},
		"optional fields": {aacMedia + "a=fmtp:97 config=1408;sizelength=6;indexlength=2;indexdeltalength=0;" +
			"ctsdeltalength=8;randomaccessindication=1;auxiliarydatasizelength=8", "001a 0841ffc0 08ee 0118 07",
			"aac 16000: 0118 07"},
		"LATM with two elements and padding": {"m=audio 0 RTP/AVP 97\na=rtpmap:97 MP4A-LATM/44100\n" +
			"a=fmtp:97 config=400024103fc0", "02 0118 01 07 0000", "aac 44100: 0118 07"},
		"LATM, cut short": {"m=audio 0 RTP/AVP 97\na=rtpmap:97 MP4A-LATM/44100\na=fmtp:97 config=40002410",
			"02 0118", "aac 44100: 0118"},
		"Opus with no channels": {"m=audio 0 RTP/AVP 111\na=rtpmap:111 opus/48000", "f8fffe", "opus 48000: f8fffe"},
		"a dynamic type of G.711": {"m=audio 0 RTP/AVP 101 98\na=rtpmap:101 x/1\na=rtpmap:98 PCMU/8000",
			"ff", "pcmu 8000: 82ff"},
	} {
		w := watch(c.sdp)
		for i, frame := range strings.Split(c.packets, ";") {
			for packet := range strings.SplitSeq(frame, ",") {
				w.send(0, uint32(1024*i), false, testkit.Hex(packet))
			}
		}
		if w.finish(); len(w.declared) != 1 {
			t.Errorf("%s: no track, and %v", name, w.repairs)
			continue
		}
		got := fmt.Sprintf("%s %d:", w.declared[0].Codec, w.declared[0].SampleRate)
		for _, f := range w.frames[remux.Audio] {
			got += fmt.Sprintf(" %x", f.Data)
		}
		if got != c.want || w.repairs != nil {
			t.Errorf("%s: %s, with %v", name, got, w.repairs)
		}
	}
}

// TestLipSync runs a camera for three minutes. Its audio of each moment comes with its video, unless that is late.
func TestLipSync(t *testing.T) {
	for name, c := range map[string]struct {
		drift   float64       // of the audio's clock
		late    int           // frames
		reports time.Duration // by which the video's are wrong, if there are any
		muted   int           // frames, for which the audio's clock stands still
		jump    uint32        // of the video's timestamps
	}{
		"audio that is muted for a time": {muted: 75},
		"no reports":                     {},
		"an audio clock that is slow":    {drift: -0.002},
		"an audio clock that is fast":    {drift: 0.002},
		"a slow encoder, and reports":    {late: 6, reports: 1},
		"reports that are an hour off":   {reports: time.Hour},
		"timestamps that jump ahead":     {jump: 3 * 90000, reports: 1},
		"timestamps that start from new": {jump: 1<<32 - 100*step},
	} {
		t.Run(name, func(t *testing.T) {
			const frames = 4500
			w, samples := watch(h264Media+sprop(sps, pps)+pcmaMedia), 0
			for i := range frames {
				due := int(float64(320*(i+1)) * (1 + c.drift))
				if since := i - 100; since < 0 || since >= c.muted {
					skipped := 320 * min(max(since, 0), c.muted)
					w.send(1, uint32(777+samples-skipped), false, bytes.Repeat([]byte{0xD5}, due-samples))
				}
				stamp := uint32(i-c.late)*step + uint32(min(i/100, 1))*c.jump
				if i >= c.late {
					w.send(0, stamp, true, idr)
				}
				if wall := w.now + time.Duration(i/1000)*time.Minute; c.reports != 0 && i%125 == 50 {
					w.sendReport(1, 777+uint32(samples), wall)
					w.sendReport(0, stamp+uint32(c.late)*step, wall+c.reports)
				}
				samples = due
				w.waitUntil(w.now + 40*time.Millisecond)
			}
			video, audio := w.frames[remux.Video], w.frames[remux.Audio]
			off := video[len(video)-1].PTS - audio[len(audio)-1-c.late].PTS
			repairs := slices.DeleteFunc(w.repairs, func(r remux.Repair) bool {
				return c.jump != 0 && r == remux.RepairTimeJump || c.muted > 0 && r == remux.RepairAudioPause
			})
			if off.Abs() > 50*time.Millisecond || len(video) != frames-c.late || len(repairs) > 0 {
				t.Errorf("%s: the video is off by %v, with %d frames and %v", name, off, len(video), repairs)
			}
		})
	}
}
