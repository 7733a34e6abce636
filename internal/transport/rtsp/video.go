package rtsp

import (
	"bytes"
	"encoding/base64"
	"strconv"
	"strings"
	"time"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

const (
	maxFrameSize, maxFrameUnits = 16 << 20, 8192
	// keptBufferSize is the most memory that a track keeps for its next frame.
	keptBufferSize = 1 << 20
	// frameWait is how long the frame of a slow camera waits for more slices.
	frameWait = 200 * time.Millisecond
)

var videoCodecs = map[string]remux.Codec{"H264": remux.H264, "H265": remux.HEVC, "HEVC": remux.HEVC}

// video goes by what the NAL units are, since cameras set the marker and the timestamp of the others at will.
// A frame is passed on at its marker, unless this camera has once gone on after that.
type video struct {
	track    elementary.Video
	clock    *clock
	order    decodingOrder
	numbered bool // the packets have numbers of decoding order

	buffer []byte   // holds the frame's units, and then the one that is coming
	nals   [][]byte // the frame's units
	spent  bool     // the buffer starts with a frame that is gone
	split  [][]byte // scratch

	inUnit    bool
	unitStart int
	unitStamp uint32

	hasSlice bool
	stamp    uint32        // of the first slice
	arrival  time.Duration // of that
	heardAt  time.Duration

	marked, confirmed, distrusted bool

	openedAt time.Duration
	// leading means that frames may still come which are shown before the first, and refer to what was not sent.
	leading bool
}

func newVideo(out *elementary.Writer, m *media, c *clock) *video {
	v := &video{track: elementary.Video{Writer: out, Codec: videoCodecs[m.encoding]}, clock: c, leading: true}
	difference, _ := strconv.Atoi(m.options["sprop-max-don-diff"])
	v.numbered = difference > 0
	var sets [][]byte
	for _, option := range []string{"sprop-parameter-sets", "sprop-vps", "sprop-sps", "sprop-pps"} {
		for text := range strings.SplitSeq(m.options[option], ",") {
			if set, err := base64.RawStdEncoding.DecodeString(strings.Trim(text, "= ")); err == nil {
				sets = elementary.Split(sets, set)
			}
		}
	}
	v.track.Declare(sets)
	return v
}

// sniff knows a codec by the headers that open a keyframe and mean nothing in the other codec.
func sniff(payload []byte) remux.Codec {
	switch {
	case len(payload) < 2:
	case payload[1] == 1 && (payload[0] == 0x40 || payload[0] == 0x60): // a VPS, alone or in an aggregate
		return remux.HEVC
	case payload[0] == 0x67 || payload[0] == 0x78: // an SPS, likewise
		return remux.H264
	}
	return ""
}

// hasTime reports whether a packet may hold a slice.
func (v *video) hasTime(p packet) bool {
	switch payload := readVideoPayload(v.track.Codec, p.payload, v.numbered); payload.layout {
	case single:
		return p.payload[0] == 0 || elementary.IsSlice(v.track.Codec, p.payload)
	case aggregate:
		for unit := payload.nextUnit(); unit != nil; unit = payload.nextUnit() {
			if elementary.IsSlice(v.track.Codec, unit) {
				return true
			}
		}
	case fragment:
		return true
	}
	return false
}

func (v *video) take(p packet) {
	if actual := sniff(p.payload); !v.track.Started() && actual != "" && actual != v.track.Codec {
		v.track = elementary.Video{Writer: v.track.Writer, Codec: actual}
		v.inUnit = false
		v.empty()
		v.track.Writer.Fault(remux.RepairWrongCodec)
	}
	v.heardAt = p.arrival
	switch payload := readVideoPayload(v.track.Codec, p.payload, v.numbered); {
	case payload.layout == single:
		v.beginUnit(payload.head[:payload.headSize], p.stamp)
		v.extendUnit(payload.body)
		v.endUnit(v.track.Codec == remux.HEVC || hasLongStartCode(payload.body))
	case payload.layout == aggregate:
		for unit := payload.nextUnit(); unit != nil; unit = payload.nextUnit() {
			v.beginUnit(nil, p.stamp)
			v.extendUnit(unit)
			v.endUnit(hasLongStartCode(unit))
		}
	case payload.layout == fragment && (payload.starts || v.inUnit):
		if payload.starts {
			v.beginUnit(payload.head[:payload.headSize], p.stamp)
		}
		if v.extendUnit(payload.body); !payload.ends {
			return
		}
		v.endUnit(true)
	default:
		v.reject(p)
		return
	}
	if v.marked = v.marked || p.marker && v.hasSlice; v.marked && v.confirmed && !v.distrusted {
		v.send()
	}
}

func hasLongStartCode(unit []byte) bool { return bytes.Contains(unit, []byte{0, 0, 0, 1}) }

// reject takes a packet that cannot be read, or a fragment whose start is missing.
func (v *video) reject(p packet) {
	if v.lose(0); v.track.Started() && p.lost == 0 {
		v.track.Writer.Fault(remux.RepairMalformed)
	}
}

// beginUnit ends the one before, since some cameras do not mark the last fragment.
func (v *video) beginUnit(head []byte, stamp uint32) {
	v.endUnit(true)
	if v.spent || len(v.nals) == 0 {
		v.reclaim()
	}
	v.inUnit = true
	v.unitStart = len(v.buffer)
	v.unitStamp = stamp
	v.buffer = append(v.buffer, head...)
}

// reclaim moves the frame's units to the start of the buffer.
func (v *video) reclaim() {
	if cap(v.buffer) > keptBufferSize {
		v.buffer = nil
	}
	v.buffer = v.buffer[:0]
	for i, nal := range v.nals {
		v.buffer = append(v.buffer, nal...)
		v.nals[i] = v.buffer[len(v.buffer)-len(nal):]
	}
	v.spent = false
}

func (v *video) extendUnit(b []byte) {
	if len(v.buffer)+len(b) > maxFrameSize {
		v.overflow()
		return
	}
	v.buffer = append(v.buffer, b...)
}

// endUnit can look for start codes, with which some cameras join all of a frame into one unit.
func (v *video) endUnit(splits bool) {
	if !v.inUnit {
		return
	}
	v.inUnit = false
	if !splits {
		v.add(v.buffer[v.unitStart:])
		return
	}
	v.split = elementary.Split(v.split[:0], v.buffer[v.unitStart:])
	for _, nal := range v.split {
		v.add(nal)
	}
	clear(v.split)
}

func (v *video) add(nal []byte) {
	isSlice, opens := elementary.IsSlice(v.track.Codec, nal), elementary.OpensFrame(v.track.Codec, nal)
	switch {
	case opens && (!isSlice || v.unitStamp != v.stamp || v.marked):
		v.send()
		v.marked = false
		v.confirmed = v.track.Started()
	case isSlice && v.marked:
		v.marked = false
		v.distrusted = true
		if !v.hasSlice { // the first part has gone out already
			v.track.Lose()
		}
	}
	if len(v.nals) == maxFrameUnits {
		v.overflow()
		return
	}
	if isSlice && !v.hasSlice {
		v.hasSlice = true
		v.stamp = v.unitStamp
		v.arrival = v.heardAt
	}
	v.nals = append(v.nals, nal)
}

func (v *video) overflow() {
	v.track.Writer.Fault(remux.RepairTooLarge)
	v.lose(0)
	v.empty()
}

// send keeps units that have no slice for the frame that follows.
func (v *video) send() {
	if !v.hasSlice {
		return
	}
	key := elementary.IsKey(v.track.Codec, v.nals)
	defer v.empty()
	pts, _ := v.clock.place(v.stamp, v.arrival)
	if !v.track.Started() {
		v.track.Declare(v.nals)
		v.order = decodingOrder{depth: v.reorderDepth(key)}
		v.openedAt = pts
	} else if v.leading = v.leading && !key && pts < v.openedAt; v.leading {
		return
	}
	dts := v.order.next(pts, key)
	v.clock.measure(dts)
	shift := v.clock.timeline.correction()
	v.track.Write(v.nals, dts+shift, pts+shift)
}

// reorderDepth matters only for a keyframe, as the track starts at one.
func (v *video) reorderDepth(key bool) int {
	if !key {
		return 0
	}
	depth, err := declaredDepth(v.track.Codec, v.track.SPS())
	if err != nil {
		v.track.Writer.Fault(remux.RepairBadConfig)
	}
	return depth
}

func (v *video) empty() {
	clear(v.nals)
	v.nals = v.nals[:0]
	v.hasSlice = false
	v.spent = true
}

// expire passes on a frame whose end only the next would show, if that may be seconds away.
// It reports whether there is such a frame that still waits.
func (v *video) expire(now time.Duration) (waits bool) {
	if !v.hasSlice || v.inUnit || v.clock.step < maxStep {
		return false
	}
	if now-v.heardAt < frameWait {
		return true
	}
	v.send()
	v.marked = true
	return false
}

func (v *video) lose(int) {
	v.inUnit = false
	if v.flush(); v.hasSlice {
		v.empty()
	}
	v.marked = false
	v.track.Lose()
}

func (v *video) flush() {
	if v.marked && !v.distrusted {
		v.send()
	}
}
