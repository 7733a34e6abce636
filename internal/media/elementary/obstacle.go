package elementary

import (
	"cmp"
	"time"

	"spillway/internal/media/stream"
)

// checkEvery is how often a source that gives no frames says so.
const checkEvery = 500 * time.Millisecond

const (
	noKeyframe = "Its video has no keyframe to start from. Set the keyframe interval to 2 s."
	noSets     = "Its keyframes lack their parameter sets (SPS and PPS). Set the encoder to repeat its headers."
	afterLoss  = "Its video has lost packets, and no whole keyframe has come since. Check the network."
)

// Count adds to the size of the next message. If no frame has come of the bytes for a while, it tells the stream
// of them, and why. Call it from where the other methods may be called.
func (w *Writer) Count(bytes int) {
	w.unreported += bytes
	if w.checkedAt.IsZero() {
		w.checkedAt = time.Now()
	}
	if time.Since(w.checkedAt) < checkEvery {
		return
	}
	w.checkedAt = time.Now()
	stalled := !w.gaveFrame
	w.gaveFrame = false
	obstacle := ""
	if w.Describe != nil {
		obstacle = w.Describe(stalled)
	}
	if stalled {
		w.Send(stream.Message{Obstacle: cmp.Or(obstacle, w.obstacle, stream.UnknownObstacle)})
	}
}
