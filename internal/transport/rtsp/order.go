package rtsp

import (
	"slices"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"spillway/internal/contain"
	"spillway/remux"
)

const maxDepth, maxLearntDepth = 16, 4

// decodingOrder finds the times of decoding, which RTP does not carry. They are the times of display in rising
// order, a few frames later. This needs nothing from the slices, whose order counts cameras often get wrong.
type decodingOrder struct {
	depth   int             // how many frames may overtake another
	waiting []time.Duration // times of display that no frame has been decoded at yet, in order
	last    time.Duration
	started bool

	shown    time.Duration // the last frame's time of display
	reorders bool          // it has been seen to
}

func (o *decodingOrder) next(pts time.Duration, key bool) time.Duration {
	const guessedStep = 20 * time.Millisecond
	o.reorders = o.reorders || o.started && pts < o.shown
	isSparse := !o.reorders && pts-o.shown >= maxStep // so a depth that is only declared would cost seconds
	if o.shown = pts; !o.started || key && pts < o.last || isSparse {
		o.started = true
		o.waiting = o.waiting[:0]
		o.last = pts - time.Duration(o.depth+1)*guessedStep
		for i := range o.depth {
			o.waiting = append(o.waiting, o.last+time.Duration(i+1)*guessedStep)
		}
	}
	at, _ := slices.BinarySearch(o.waiting, pts)
	o.waiting = slices.Insert(o.waiting, at, pts)
	if pts < o.last && o.depth < maxLearntDepth {
		o.depth++
	}
	if len(o.waiting) > o.depth {
		o.last = o.waiting[0]
		o.waiting = slices.Delete(o.waiting, 0, 1)
	} else {
		o.last += time.Millisecond
	}
	return o.last
}

// declaredDepth is 0 for an SPS that does not say, or uses what the parser does not know.
// The error is for one that is so damaged that the parser reads past its end.
func declaredDepth(codec remux.Codec, sps []byte) (depth int, err error) {
	var avc h264.SPS
	var hevc h265.SPS
	unmarshal := avc.Unmarshal
	if codec == remux.HEVC {
		unmarshal = hevc.Unmarshal
	}
	var unknown error
	err = contain.Parse("a camera's SPS", func() error {
		unknown = unmarshal(sps)
		return nil
	})
	switch {
	case err != nil || unknown != nil:
	case avc.VUI != nil && avc.VUI.BitstreamRestriction != nil:
		depth = int(min(avc.VUI.BitstreamRestriction.MaxNumReorderFrames, maxDepth))
	case len(hevc.MaxNumReorderPics) > 0:
		depth = int(min(slices.Max(hevc.MaxNumReorderPics), maxDepth))
	}
	return depth, err
}
