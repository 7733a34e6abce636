package tssource

import (
	"bytes"
	"slices"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

const (
	maxFrameSize = 16 << 20
	// idleCapacity is the most memory that is kept from one frame to the next.
	idleCapacity = 1 << 20
	// scanEvery is how much of one PES packet may gather before frames are looked for in it.
	scanEvery = 32 << 10
	// trialFrames is how many frames must end where they seemed to, before that is relied on.
	// It starts with a keyframe, which is the most likely to be split, and the stream waits for as many anyway.
	trialFrames = 1
	// nowhere stands for a position that there is not.
	nowhere = -1
)

var startCode, longStartCode = []byte{0, 0, 1}, []byte{0, 0, 0, 1}

// video finds the frames by their NAL units, since PES packets may be cut anywhere. A frame is passed on as soon as
// its packet seems to have ended, unless this muxer has once gone on after that. Then each waits for the next.
type video struct {
	out   timeline
	codec remux.Codec

	data  []byte
	marks marks
	// These are positions in data: the start of the frame, where the search for units goes on, the first unit that
	// may be the next frame's, and where the frame has first seemed to end.
	from, scanned, next, paused int

	open    bool // a frame starts at from, and has a slice
	times   times
	paired  bool // it has two fields
	atPause bool // nothing has come since the last pause
	sent    bool // the frame before from was passed on at a pause

	confirmed  int
	distrusted bool
}

func newVideo(out *elementary.Writer, codec remux.Codec) *video {
	track := elementary.Video{Writer: out, Codec: codec}
	return &video{out: timeline{track: track}, codec: codec, next: nowhere, paused: nowhere}
}

func (v *video) trusted() bool { return !v.distrusted && v.confirmed >= trialFrames }

func (v *video) begin(t times, data []byte) {
	if t.given && (!v.times.given || t.dts != v.times.dts) {
		v.marks.add(t, len(v.data))
	}
	v.add(data)
	v.scan()
}

func (v *video) add(data []byte) {
	if len(v.data)+len(data) > maxFrameSize {
		v.out.track.Writer.Fault(remux.RepairTooLarge)
		v.drop()
	}
	v.data = append(v.data, data...)
	v.atPause = v.atPause && len(data) == 0
	if len(v.marks) > 0 || len(v.data)-v.scanned > scanEvery {
		v.scan()
	}
}

func (v *video) pause() {
	v.scan()
	v.atPause = true
	if v.open && v.paused == nowhere {
		v.paused = v.end()
	}
}

// settle follows all the packets that are at hand, any of which might have shown that the frame goes on.
func (v *video) settle() {
	if v.open && v.atPause && v.paused == v.end() && v.trusted() && v.times.given && len(v.marks) == 0 {
		v.sendAll()
		v.compact()
	}
}

// end is that of the frame, as far as it has come.
func (v *video) end() int {
	if v.next != nowhere {
		return v.next
	}
	return len(v.data)
}

func (v *video) sendAll() {
	if len(v.marks) > 0 && v.marks[0].beforeSlice {
		v.times = v.marks[0].times
		v.marks = slices.Delete(v.marks, 0, 1)
	}
	v.out.write(v.data[v.from:v.end()], v.times)
	v.from = v.end()
	v.scanned = max(v.scanned, v.from)
	v.open = false
	v.sent = true
	v.paused = nowhere
}

// scan reads the headers of the units that have come.
func (v *video) scan() {
	needed := len(startCode) + 2
	if v.codec == remux.HEVC {
		needed++
	}
	for {
		found := bytes.Index(v.data[v.scanned:], startCode)
		if found < 0 {
			v.scanned = max(v.scanned, len(v.data)-len(startCode)+1)
			break
		}
		at := v.scanned + found
		if at+needed > len(v.data) {
			v.scanned = at
			break
		}
		v.scanned = at + len(startCode)
		v.readUnit(at)
	}
	v.compact()
}

// readUnit leaves it to the next slice whether a parameter set or an SEI opens a frame, as they may lie within one.
func (v *video) readUnit(at int) {
	nal := v.data[at+len(startCode):]
	opens := elementary.OpensFrame(v.codec, nal)
	if opens && v.next == nowhere {
		v.next = at
		if at-v.from >= 2 && v.data[at-1] == 0 && v.data[at-2] != 0 {
			v.next-- // the start code is a long one
		}
	}
	if elementary.IsSlice(v.codec, nal) {
		if opens {
			v.startFrame(v.next, at)
		}
		v.next = nowhere
	}
}

// startFrame ends the last frame. It is given the positions of the new one's first unit and first slice.
func (v *video) startFrame(start, slice int) {
	own, unused := v.marks.take(v.data, start, slice)
	if v.open && !own.given && !v.paired && v.out.track.IsField(v.data[v.from:start]) {
		v.paired = true
		return
	}
	if unused.given && v.open && (unused.beforeSlice || !v.times.given) {
		v.times = unused.times
		unused = mark{}
	}
	switch {
	case unused.given && v.trusted() && (v.open || v.sent): // a packet has lost the start of its frame
		if v.open {
			v.out.write(v.data[v.from:max(unused.at, v.from)], v.times)
		}
		v.out.lose()
		v.out.track.Writer.Fault(remux.RepairDamaged)
	case v.open:
		v.out.write(v.data[v.from:start], v.times)
		v.judge(own, start)
	case v.sent:
		v.sendRest(v.data[v.from:start])
	}
	v.out.reach(own.times)
	v.from = start
	v.times = own.times
	v.open = true
	v.paired = false
	v.sent = false
	v.paused = nowhere
}

// judge notes whether a frame has ended where it seemed to.
func (v *video) judge(next mark, end int) {
	isEnd := func(at int) bool { return at >= end || len(bytes.TrimLeft(v.data[max(at, v.from):end], "\x00")) == 0 }
	switch {
	case v.paused != nowhere && !isEnd(v.paused), next.given && !isEnd(next.at):
		v.distrusted = true
	case next.given && v.out.track.Started():
		v.confirmed++
	}
}

// sendRest takes what has followed a frame that was taken for whole.
func (v *video) sendRest(rest []byte) {
	switch {
	case len(bytes.TrimLeft(rest, "\x00")) == 0:
	case !opensUnit(rest):
		v.distrusted = true
		v.out.lose()
		v.out.track.Writer.Fault(remux.RepairSplitPicture)
	case v.out.hasSlice(rest):
		v.distrusted = true
		v.out.write(rest, v.times)
	}
}

// opensUnit reports whether data starts with a start code.
func opensUnit(data []byte) bool {
	unit := bytes.TrimLeft(data, "\x00")
	return len(data)-len(unit) >= 2 && len(unit) > 0 && unit[0] == 1
}

// compact lets go of what has been passed on.
func (v *video) compact() {
	gone := v.from
	if gone == 0 {
		return
	}
	if rest := v.data[gone:]; cap(v.data) > idleCapacity {
		v.data = bytes.Clone(rest)
	} else {
		v.data = v.data[:copy(v.data, rest)]
	}
	v.marks.shift(gone)
	for _, at := range [...]*int{&v.from, &v.scanned, &v.next, &v.paused} {
		if *at != nowhere {
			*at = max(*at-gone, 0)
		}
	}
}

func (v *video) lose() {
	if v.scan(); v.open && v.atPause && !v.distrusted {
		v.sendAll()
	}
	v.drop()
}

func (v *video) drop() {
	v.out.lose()
	*v = video{
		out: v.out, codec: v.codec, next: nowhere, paused: nowhere, confirmed: v.confirmed, distrusted: v.distrusted,
	}
}

// flush drops a frame that has not seemed to end, as encoders hang up in the middle of one.
func (v *video) flush() {
	if v.scan(); v.open && (v.atPause || v.next != nowhere) {
		v.sendAll()
	}
	v.out.release(0)
}
