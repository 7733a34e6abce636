// Package elementary makes a stream's messages from bare video and audio, as MPEG-TS and RTP carry them.
package elementary

import (
	"slices"
	"time"

	"spillway/internal/media/stream"
	"spillway/remux"
)

const (
	// keyframePatience is how long audio waits for video that has been announced.
	keyframePatience = 10 * time.Second
	// audioLead is how much audio from before the first keyframe is kept.
	audioLead    = 200 * time.Millisecond
	maxHeldAudio = 256
	// These bound the wait for a track whose codec is not known yet.
	maxPostponement   = time.Second
	maxPostponed      = 512
	maxPostponedBytes = 16 << 20
)

// Writer passes on one source's packets. It holds audio back until the first keyframe, so that a source which is
// joined within a GOP does not open as one without video.
type Writer struct {
	// Write is given one packet at most in each message.
	Write func(stream.Message)
	// Describe, if set, is called twice a second while bytes come. If they give no frames, it may say why.
	Describe func(stalled bool) (obstacle string)

	checkedAt time.Time
	gaveFrame bool   // since then
	obstacle  string // why the video's last frame was not passed on

	unreported int // bytes
	scratch    [1]remux.Packet

	awaitsVideo, opened bool
	held                []remux.Packet
	heldSince           uint32

	postponing     bool
	postponed      []remux.Packet
	postponedBytes int
}

// Send passes a message on as it is.
func (w *Writer) Send(m stream.Message) {
	m.Size, w.unreported = w.unreported, 0
	w.Write(m)
}

// Fault reports one.
func (w *Writer) Fault(r remux.Repair) { w.Send(stream.Message{Fault: r}) }

// Announce tells of a track before its first frame, so that the stream waits for it. Only audio has a language.
func (w *Writer) Announce(kind remux.Kind, id uint8, language string) {
	if kind == remux.Video {
		w.awaitsVideo = !w.opened
		return
	}
	if language == "" {
		language = "und"
	}
	w.send(remux.Packet{Kind: kind, TrackID: id, Type: remux.PacketLanguage, Data: []byte(language)})
}

// Postpone holds the source's opening back, or lets it go on. It is for a track that cannot be announced yet.
func (w *Writer) Postpone(on bool) {
	if w.postponing = on && (w.postponing || !w.opened); w.postponing {
		return
	}
	packets := w.postponed
	w.postponed, w.postponedBytes = nil, 0
	for _, p := range packets {
		w.send(p)
	}
}

func (w *Writer) postpone(p remux.Packet) {
	w.postponed, w.postponedBytes = append(w.postponed, p), w.postponedBytes+len(p.Data)
	first := slices.IndexFunc(w.postponed, func(p remux.Packet) bool { return p.Type == remux.PacketFrames })
	isLong := p.Type == remux.PacketFrames && between(w.postponed[first].Timestamp, p.Timestamp) >= maxPostponement
	if isLong || len(w.postponed) == maxPostponed || w.postponedBytes > maxPostponedBytes {
		w.Postpone(false)
	}
}

func (w *Writer) send(p remux.Packet) {
	if w.postponing && p.Type != remux.PacketLanguage {
		w.postpone(p)
		return
	}
	w.scratch[0] = p
	w.Send(stream.Message{Packets: w.scratch[:]})
}

func (w *Writer) frame(p remux.Packet) {
	if w.awaitsVideo && p.Kind == remux.Audio {
		w.hold(p)
		return
	}
	w.gaveFrame = true
	w.send(p)
	w.open(p.Timestamp)
}

func (w *Writer) hold(p remux.Packet) {
	if len(w.held) == 0 {
		w.heldSince = p.Timestamp
	} else if len(w.held) == maxHeldAudio {
		w.held = slices.Delete(w.held, 0, 1)
	}
	w.held = append(w.held, p)
	if between(w.heldSince, p.Timestamp).Abs() >= keyframePatience {
		w.open(p.Timestamp)
	}
}

func (w *Writer) open(at uint32) {
	for _, p := range w.held {
		if between(p.Timestamp, at) <= audioLead {
			w.send(p)
		}
	}
	w.held, w.awaitsVideo, w.opened = nil, false, true
}

func between(earlier, later uint32) time.Duration {
	return time.Duration(int32(later-earlier)) * time.Millisecond
}

// Timestamp converts a time to that of a packet.
func Timestamp(at time.Duration) uint32 { return uint32(remux.Ticks(at, 1000)) }

// Duration converts the ticks of a clock, without overflow.
func Duration(ticks int64, rate int) time.Duration {
	r := int64(max(rate, 1))
	return time.Duration(ticks/r)*time.Second + time.Duration(ticks%r*int64(time.Second)/r)
}
