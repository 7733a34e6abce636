package stream

import (
	"cmp"
	"log/slog"
	"time"

	"spillway/remux"
)

// UnknownObstacle stands in where a source cannot say why it gives no frames.
const UnknownObstacle = "What it sends holds no audio or video that can be read. Check the encoder and its input."

// Program is one that a source of MPEG-TS lists.
type Program struct {
	Number  uint16 `json:"number"`
	Playing bool   `json:"playing"`
	// Sent is false for a program that is only listed.
	Sent   bool     `json:"sent"`
	Tracks []string `json:"tracks"`
}

// progress notices a source whose bytes give no frames, and keeps what is known of why.
type progress struct {
	gaveFrame bool // from the message at hand
	started   bool
	// frameAt is when the last frame came out, or else the first bytes came in. bytesAt is when bytes last gave none.
	frameAt, bytesAt time.Time
	obstacle         string
	repair           remux.Repair
}

func (p *progress) frame(at time.Time) { *p = progress{gaveFrame: true, started: true, frameAt: at} }

func (p *progress) repaired(kind remux.Repair) {
	if !kind.Harmless() {
		p.repair = kind
	}
}

// message follows the frames of each.
func (p *progress) message(m *Message) {
	gaveFrame := p.gaveFrame
	p.gaveFrame = false
	if gaveFrame {
		return
	}
	p.obstacle = cmp.Or(m.Obstacle, p.obstacle)
	if m.Size > 0 {
		p.bytesAt = time.Now()
		p.frameAt = cmp.Or(p.frameAt, p.bytesAt)
	}
}

// obstacle says why the source's bytes give no frames. It is empty if they do, or if none come.
func (source *Source) obstacle() string {
	const (
		// The first frames are held while the tracks are found, and video alone may rightly be slow.
		firstFrameWait, videoAloneWait = 4 * time.Second, 10 * time.Second
		bytesWithin                    = 5 * time.Second
	)
	p := &source.progress
	patience := silentAfter
	if !p.started {
		patience = firstFrameWait
	} else if source.meter.videoAlone() {
		patience = videoAloneWait
	}
	switch {
	case time.Since(p.frameAt) < patience, time.Since(p.bytesAt) > bytesWithin, p.bytesAt.Sub(p.frameAt) < time.Second:
		return ""
	case p.obstacle != "" && p.obstacle != UnknownObstacle:
		return p.obstacle
	}
	return cmp.Or(p.repair.Advice(), UnknownObstacle)
}

// leaveLog returns the log for the line that says why the source has left.
func (source *Source) leaveLog() *slog.Logger {
	if obstacle := source.obstacle(); obstacle != "" {
		return source.log.With("no_frames", obstacle)
	}
	return source.log
}
