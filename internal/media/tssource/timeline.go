package tssource

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"spillway/internal/media/elementary"
)

const (
	// maxUntimed is more frames than the 0.7 s that the standard allows between timestamps.
	maxUntimed = 128
	usualStep  = 40 * time.Millisecond
)

// timeline passes frames of video on. Those without times wait for the next that has some, and share the interval.
type timeline struct {
	track elementary.Video
	nals  [][]byte // scratch

	last        times
	step        time.Duration
	untimed     [][]byte
	untimedSize int
}

// write keeps none of the frame's memory.
func (l *timeline) write(frame []byte, t times) {
	switch {
	case t.given:
		l.release(0)
		l.send(frame, t)
	case l.last.given:
		l.untimed = append(l.untimed, bytes.Clone(frame))
		l.untimedSize += len(frame)
		if len(l.untimed) == maxUntimed || l.untimedSize > maxFrameSize {
			l.release(0)
		}
	}
}

// reach says that a frame has started.
func (l *timeline) reach(t times) {
	if t.given && l.last.given {
		l.release((t.dts - l.last.dts) / time.Duration(len(l.untimed)+1))
	}
}

// release passes on the frames that wait. If the step is not a likely one, the last that was stands in.
func (l *timeline) release(step time.Duration) {
	if step > 0 && step <= time.Second {
		l.step = step
	}
	step = cmp.Or(l.step, usualStep)
	for _, frame := range l.untimed {
		l.send(frame, times{dts: l.last.dts + step, pts: l.last.pts + step, given: true})
	}
	l.untimed = nil
	l.untimedSize = 0
}

func (l *timeline) send(frame []byte, t times) {
	l.last = t
	l.nals = elementary.Split(l.nals[:0], frame)
	l.track.Write(l.nals, t.dts, t.pts)
	clear(l.nals)
}

func (l *timeline) hasSlice(units []byte) bool {
	isSlice := func(nal []byte) bool { return elementary.IsSlice(l.track.Codec, nal) }
	return slices.ContainsFunc(elementary.Split(nil, units), isSlice)
}

// lose says that a frame is missing, so that the next must have times of its own.
func (l *timeline) lose() {
	l.release(0)
	l.last = times{}
	l.track.Lose()
}
