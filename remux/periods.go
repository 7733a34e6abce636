package remux

import (
	"cmp"
	"slices"
	"time"

	"spillway/remux/internal/codec"
)

// This file decides when the set of tracks is declared, and declared anew.

func (n *Normaliser) route(in *input, f *Frame) {
	if n.opened {
		n.emit(in, f)
		return
	}
	if in == nil {
		if n.heldEvents == maxHeldEvents {
			return
		}
		n.heldEvents++
	}
	n.held, n.heldBytes = append(n.held, f), n.heldBytes+len(f.Data)
	if n.readyToOpen() {
		n.open()
	}
}

// readyToOpen wants two frames of each video track, so that one which comes
// in pieces is noticed while it can still be joined.
func (n *Normaliser) readyToOpen() bool {
	waited := n.clock.front
	if waited >= longOpeningWait || len(n.held) >= maxHeldFrames || n.heldBytes > maxHeldBytes {
		return true
	}
	for _, in := range n.inputs {
		if in.frames == 0 && !in.promised || in.kind == Video && in.frames < 2 && waited < openingWait {
			return false
		}
	}
	return waited >= openingWait || n.count(Video) > 0 && n.count(Audio) > 0
}

func (n *Normaliser) open() {
	held := n.held
	slices.SortStableFunc(held, func(a, b *Frame) int { return cmp.Compare(a.DTS, b.DTS) })
	for _, f := range held {
		if in := n.inputOf(f.Track); in != nil && in.declared == nil {
			in.declared, n.opened = f.Track, true
		}
	}
	if !n.opened {
		return // only timed data so far
	}
	n.held, n.origin = nil, held[0].DTS
	for _, in := range n.inputs {
		n.declareAnnounced(in, n.origin)
	}
	n.begin()
	n.replaying = true
	for _, f := range held {
		n.emit(n.inputOf(f.Track), f)
	}
	n.replaying = false
	n.fillPauses(nil)
}

// Expect tells of an audio track that viewers have had from an earlier source.
// If this one has no audio, the track is kept, and is silent.
func (n *Normaliser) Expect(t *Track) {
	if slices.ContainsFunc(n.inputs, func(in *input) bool { return in.kind == Audio }) || t.Silence() == nil {
		return
	}
	in := n.input(&Packet{Kind: Audio, TrackID: t.ID})
	in.adopt(t.format())
	in.promised = true
}

// declareAnnounced starts an audio track that is known but has no frames yet,
// with silence. Most players cannot take a track that comes later.
func (n *Normaliser) declareAnnounced(in *input, at time.Duration) bool {
	if in.kind != Audio || in.frames > 0 || in.declared != nil || n.lead().kind != Video || n.flushing && !in.promised {
		return false
	}
	if parser, ok := in.parser.(codec.Configured); ok && parser.Upcoming() != nil {
		in.adopt(parser.Upcoming())
	}
	if in.track == nil || in.track.Silence() == nil {
		return false
	}
	in.declared, in.clock.audio.anchor, in.clock.last, in.pause.heard = in.track, at, at, at
	return true
}

func (n *Normaliser) inputOf(t *Track) *input {
	for _, in := range n.inputs {
		if in.kind == t.Kind && in.id == t.ID {
			return in
		}
	}
	return nil
}

func (n *Normaliser) begin() {
	var tracks []*Track
	for _, in := range n.inputs {
		if in.declared != nil {
			tracks = append(tracks, in.declared)
		}
	}
	n.Sink.Begin(tracks)
}

// lead returns the first declared track.
func (n *Normaliser) lead() *input {
	return n.inputs[slices.IndexFunc(n.inputs, func(in *input) bool { return in.declared != nil })]
}

// emit declares the tracks anew if f needs that. Audio waits for a keyframe to
// do so, since the video would be broken until the next one.
func (n *Normaliser) emit(in *input, f *Frame) {
	if in == nil {
		f.DTS, f.PTS = max(f.DTS-n.origin, 0), max(f.PTS-n.origin, 0)
		n.Sink.WriteFrame(f)
		return
	}
	if in.kind == Audio && f.DTS < n.origin {
		return
	}
	if in.declared == nil && len(in.waiting) == 0 {
		n.report(RepairLateTrack)
	}
	switch lead := n.lead(); {
	case in.fits(f.Track):
		if len(in.waiting) > 0 {
			n.report(RepairMalformed) // the change did not last
		}
		in.declared, in.waiting = f.Track, nil
		if in == lead && f.Key && n.reviewAudio(in, f.DTS) {
			n.redeclare(in, f)
		}
	case in.kind == Audio && lead.kind == Video:
		if !in.wait(f) || in.changesWithinGOP(lead) {
			n.redeclare(in, in.waiting[0])
		}
		return
	default:
		n.redeclare(in, f)
	}
	n.handOn(in, f)
}

func (in *input) fits(t *Track) bool {
	return in.declared != nil && (t == in.declared || t.Continues(in.declared))
}

// wait keeps a frame of audio, and reports whether it can go on waiting. A
// track that is playing cannot wait long. A new one can, and drops what is old.
func (in *input) wait(f *Frame) bool {
	const maxFrames, maxBytes = 256, 1 << 20
	if len(in.waiting) == 0 {
		in.waitingSince = f.DTS
	} else if in.declared == nil && len(in.waiting) == maxFrames || !f.Track.Continues(in.waiting[0].Track) {
		in.waiting = slices.DeleteFunc(in.waiting[1:], func(old *Frame) bool { return !f.Track.Continues(old.Track) })
	}
	in.waiting = append(in.waiting, f)
	size := 0
	for _, f := range in.waiting {
		size += len(f.Data)
	}
	if in.declared != nil {
		return f.DTS-in.waitingSince < nearKey && size < maxBytes
	}
	if f.DTS-in.waitingSince < keyWait && size < maxBytes {
		return true
	}
	in.waiting = in.waiting[len(in.waiting)-1:]
	return false
}

// changesWithinGOP reports whether a playing track's change has lasted, while the video has gone on past it. So the
// encoder has not restarted, and to wait for a keyframe would only stall the viewers.
func (in *input) changesWithinGOP(lead *input) bool {
	const lasting = 3 // frames
	return in.declared != nil && len(in.waiting) >= lasting && lead.clock.last > in.waiting[0].DTS
}

// redeclare starts a period for f, and hands on the audio that has waited for one.
func (n *Normaliser) redeclare(in *input, f *Frame) {
	n.reviewAudio(in, f.DTS)
	in.declared = f.Track
	n.begin()
	for _, other := range n.inputs {
		for _, waiting := range other.waiting {
			n.handOn(other, waiting)
		}
		other.waiting = nil
	}
}

func (n *Normaliser) handOn(in *input, f *Frame) {
	f.DTS, f.PTS = max(f.DTS-n.origin, in.earliest), max(f.PTS-n.origin, 0)
	in.earliest = f.DTS + minStep
	n.Sink.WriteFrame(f)
}

// reviewAudio takes in the audio tracks that have come or changed, removes
// those that have stopped, and reports whether there were any.
func (n *Normaliser) reviewAudio(except *input, now time.Duration) (changed bool) {
	for _, in := range n.inputs {
		if in.kind == Audio && in != except && n.review(in, now) {
			changed = true
		}
	}
	return changed
}

func (n *Normaliser) review(in *input, now time.Duration) (changed bool) {
	if len(in.waiting) > 0 {
		newest := in.waiting[len(in.waiting)-1]
		if in.declared == nil {
			in.waiting = slices.DeleteFunc(in.waiting, func(f *Frame) bool { return f.DTS < now })
		}
		in.declared = newest.Track
		return true
	}
	if in.declared == nil {
		return n.declareAnnounced(in, now)
	}
	if in.pause.filled && !in.fits(in.track) && !n.replaying {
		in.declared = in.track
		return true
	}
	if now-in.clock.last > audioAbsence {
		in.declared = nil
		n.report(RepairLostTrack)
		return true
	}
	// An encoder that restarts sends both configurations and then a keyframe.
	// Waiting for the audio's first frame would cut just after that keyframe.
	parser, ok := in.parsers[in.declared.Codec].(codec.Configured)
	if !ok || n.replaying {
		return false
	}
	upcoming := parser.Upcoming() // nil if only an earlier source has configured the track
	if upcoming == nil || upcoming == in.parsed || upcoming.Channels == 0 {
		return false
	}
	in.adopt(upcoming)
	changed = !in.fits(in.track)
	in.declared = in.track
	return changed
}
