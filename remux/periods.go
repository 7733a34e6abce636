package remux

import (
	"cmp"
	"slices"
)

// This file decides when the set of tracks is declared, and declared anew.

func (n *Normaliser) route(in *input, f *Frame) {
	if n.opened {
		n.emit(in, f)
		return
	}
	if len(n.held) < maxHeldFrames {
		n.held, n.heldBytes = append(n.held, f), n.heldBytes+len(f.Data)
	}
	if n.readyToOpen() {
		n.open()
	}
}

// readyToOpen wants two pictures of each video track, so that one which comes
// in pieces is noticed while it can still be joined.
func (n *Normaliser) readyToOpen() bool {
	waited := n.clock.front
	if waited >= longOpeningWait || len(n.held) == maxHeldFrames || n.heldBytes > maxHeldBytes {
		return true
	}
	for _, in := range n.inputs {
		if in.frames == 0 || in.kind == Video && in.frames < 2 && waited < openingWait {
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
	n.begin()
	for _, f := range held {
		n.emit(n.inputOf(f.Track), f)
	}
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

func (n *Normaliser) emit(in *input, f *Frame) {
	if in == nil {
		f.DTS, f.PTS = max(f.DTS, n.origin), max(f.PTS, n.origin)
	} else if f.DTS < n.origin && in.kind == Audio || !n.admit(in, f) {
		return
	}
	if in != nil {
		f.DTS = max(f.DTS, n.origin, in.emitted)
		in.emitted = f.DTS + 1
	}
	f.DTS, f.PTS = f.DTS-n.origin, max(f.PTS-n.origin, 0)
	n.Sink.WriteFrame(f)
}

// admit declares the tracks anew if f needs that. Audio comes and goes only at
// a keyframe, so that the picture is not broken.
func (n *Normaliser) admit(in *input, f *Frame) bool {
	lead := n.lead()
	changed := in.declared == nil || f.Track != in.declared && !f.Track.Continues(in.declared)
	if in.declared == nil {
		if !in.waiting {
			in.waiting, in.waitingSince = true, f.DTS
			n.report(RepairLateTrack)
		}
		if in.kind == Audio && lead.kind == Video && f.DTS-in.waitingSince < keyWait {
			return false
		}
	}
	in.declared, in.waiting = f.Track, false
	if changed || in == lead && f.Key {
		changed = n.reviewAudio(in, f) || changed
	}
	if changed {
		n.begin()
	}
	return true
}

// reviewAudio adds the audio tracks that are waiting, and removes those that
// have stopped, and reports whether there were any.
func (n *Normaliser) reviewAudio(except *input, f *Frame) (changed bool) {
	for _, in := range n.inputs {
		switch {
		case in.kind != Audio || in == except:
		case in.waiting:
			in.declared, in.waiting, changed = in.track, false, true
		case in.declared != nil && f.DTS-in.clock.last > audioAbsence:
			in.declared, changed = nil, true
			n.report(RepairLostTrack)
		}
	}
	return changed
}
