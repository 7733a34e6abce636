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
	audioLead     = 200 * time.Millisecond
	maxEarlyAudio = 256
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

	awaitsVideo, opened, postponing bool
	// held is the packets that wait, as they came. While video is awaited, all its frames are audio that waits for
	// that. The rest waits for the end of a postponement.
	held           []remux.Packet
	earlyAudio     int    // how many wait for video
	earlySince     uint32 // the timestamp of the first that did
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
	w.postponedBytes = 0
	for _, p := range w.take(func(p remux.Packet) bool { return !w.isEarly(p) }) {
		w.send(p)
	}
}

func isFrame(p remux.Packet) bool { return p.Type == remux.PacketFrames }

func (w *Writer) isEarly(p remux.Packet) bool {
	return w.awaitsVideo && isFrame(p) && p.Kind == remux.Audio
}

// take removes the chosen packets from those that are held, and returns them.
func (w *Writer) take(chosen func(remux.Packet) bool) (taken []remux.Packet) {
	w.held = slices.DeleteFunc(w.held, func(p remux.Packet) bool {
		if !chosen(p) {
			return false
		}
		taken = append(taken, p)
		return true
	})
	return taken
}

func (w *Writer) postpone(p remux.Packet) {
	w.held = append(w.held, p)
	w.postponedBytes += len(p.Data)
	isLong := isFrame(p) && between(w.held[slices.IndexFunc(w.held, isFrame)].Timestamp, p.Timestamp) >= maxPostponement
	if isLong || len(w.held)-w.earlyAudio == maxPostponed || w.postponedBytes > maxPostponedBytes {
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
	if w.isEarly(p) {
		w.awaitVideo(p)
		return
	}
	w.gaveFrame = true
	lead := w.open(p.Timestamp)
	w.send(p)
	for _, audio := range lead {
		w.send(audio)
	}
}

func (w *Writer) awaitVideo(p remux.Packet) {
	switch w.earlyAudio {
	case 0:
		w.earlySince = p.Timestamp
	case maxEarlyAudio:
		oldest := slices.IndexFunc(w.held, isFrame)
		w.held = slices.Delete(w.held, oldest, oldest+1)
		w.earlyAudio--
	}
	w.held = append(w.held, p)
	w.earlyAudio++
	if between(w.earlySince, p.Timestamp).Abs() >= keyframePatience {
		for _, audio := range w.open(p.Timestamp) {
			w.send(audio)
		}
	}
}

// open ends the wait for video, and returns the audio that is recent enough to be sent.
func (w *Writer) open(at uint32) (lead []remux.Packet) {
	if w.earlyAudio > 0 {
		isOld := func(p remux.Packet) bool { return between(p.Timestamp, at) > audioLead }
		lead = slices.DeleteFunc(w.take(w.isEarly), isOld)
	}
	w.earlyAudio = 0
	w.awaitsVideo = false
	w.opened = true
	return lead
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
