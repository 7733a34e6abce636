// Package livemp4 is fragmented MP4 as a live format, with a fragment for each frame. See docs/fmp4.md.
package livemp4

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"spillway/internal/media/fanout"
	"spillway/remux"
	"spillway/remux/fmp4"
)

// Framing wraps the pieces of an MP4 for one transport. Its values must be comparable.
type Framing interface {
	// AppendPiece appends an initialisation section or a fragment.
	AppendPiece(dst, piece []byte) []byte
	// HasMessages reports whether the viewer gets the pieces apart, and so can take a new initialisation section.
	HasMessages() bool
}

// Container is a [fanout.Container].
type Container struct{ Framing Framing }

// Carries reports whether MP4 has a sample entry for the codec.
func (Container) Carries(t *remux.Track) bool { return fmp4.Carries(t) }

// For returns the container, which has no options.
func (c Container) For([]*remux.Track) fanout.Container { return c }

// Follows lets a file's reader go on only if the keyframes carry all that has changed.
func (c Container) Follows(before, after []*remux.Track) bool {
	return c.Framing.HasMessages() || slices.EqualFunc(before, after, func(before, after *remux.Track) bool {
		return after.Continues(before) || after.Kind == remux.Video && after.Codec == before.Codec
	})
}

// NewMuxer returns one for a feed.
func (c Container) NewMuxer() fanout.Muxer { return &muxer{Container: c, numbering: newNumbering()} }

type muxer struct {
	Container
	numbering
	described []*remux.Track // by the last change
	// The last video frame's time, and the duration that it was given.
	last, step time.Duration
}

// numbering gives a run of fragments their sequence numbers.
type numbering struct {
	sequence uint32
	// summed is where each track ends for a reader that adds up its durations.
	summed map[int]time.Duration
}

func newNumbering() numbering { return numbering{summed: map[int]time.Duration{}} }

func (*muxer) Traits() fanout.Traits { return fanout.Traits{OneConfig: true} }

// appendInit appends nothing to a file, which has its one initialisation section in its opening.
func (c Container) appendInit(b []byte, tracks []*remux.Track) []byte {
	if !c.Framing.HasMessages() {
		return b
	}
	return c.Framing.AppendPiece(b, append(fmp4.Init(tracks), describeTracks(tracks)...))
}

// AppendChange describes all tracks at the first one that has changed.
func (m *muxer) AppendChange(b []byte, _ time.Duration, _ *remux.Track, tracks []*remux.Track) []byte {
	if slices.EqualFunc(tracks, m.described, fanout.SameConfig) {
		return b
	}
	m.described = tracks
	return m.appendInit(b, tracks)
}

func (m *muxer) AppendFrame(b []byte, frame remux.Frame, tracks []*remux.Track) []byte {
	if frame.Track.Kind == remux.Data {
		return b
	}
	if frame.Track.Kind == remux.Video {
		m.guessDuration(&frame)
	}
	return m.appendFragment(b, &m.numbering, frame, tracks)
}

func (c Container) appendFragment(b []byte, n *numbering, frame remux.Frame, tracks []*remux.Track) []byte {
	n.number(slices.IndexFunc(tracks, frame.Track.Is), &frame)
	fragment, err := fmp4.Fragment{Sequence: n.sequence, Tracks: tracks, Frames: []*remux.Frame{&frame}}.Append(nil)
	if err != nil {
		return b // it fails only where writing to memory does
	}
	return c.Framing.AppendPiece(b, fragment)
}

// number leaves out a sequence number where a reader must take the fragment's
// own time. VLC does so only after such a gap, and only for that fragment's track.
func (n *numbering) number(track int, frame *remux.Frame) {
	const maxDrift = 20 * time.Millisecond
	at, isKnown := n.summed[track]
	if n.sequence++; !isKnown || (at-frame.DTS).Abs() > maxDrift {
		n.sequence++
		at = frame.DTS
	}
	n.summed[track] = at + frame.Duration
}

// Entry needs no gap for a single track, as VLC takes the time of the first fragment that it gets.
func (m *muxer) Entry(e fanout.Entry) fanout.Preamble {
	if len(e.Tracks) > 1 {
		clear(m.summed)
	}
	// The next frame may be decoded at the end of the last, however late it comes. So these are decoded by then.
	latest, next := m.last, m.last+m.step
	for i := range slices.Backward(e.Earlier) {
		f := &e.Earlier[i]
		f.DTS = max(min(f.DTS, latest), 0)
		f.Duration = next - f.DTS
		latest, next = f.DTS-time.Millisecond, f.DTS
	}
	c := m.Container
	return func() (opening, configs []byte) {
		if !c.Framing.HasMessages() {
			opening = c.Framing.AppendPiece(nil, fmp4.Init(e.Tracks))
		}
		configs = c.appendInit(nil, e.Tracks)
		numbers := newNumbering()
		for _, f := range e.Earlier {
			configs = c.appendFragment(configs, &numbers, f, e.Tracks)
		}
		return opening, configs
	}
}

// guessDuration does not wait for the next frame. Browsers take one that comes two durations late
// for a break, and drop all up to the next keyframe. So it is decoded early, and shown on time.
func (m *muxer) guessDuration(frame *remux.Frame) {
	const usualStep, longestStep, longestGap = time.Second / 30, time.Second, time.Minute
	end, step := m.last+m.step, frame.DTS-m.last
	if m.step == 0 || step <= 0 || step > longestGap {
		end, step = frame.DTS, usualStep
	}
	late := frame.DTS-end > m.step/2
	if m.step > 0 { // one step may be chance, and too long a guess does no harm
		step = min(max(step, m.step*7/8), 2*m.step)
	}
	m.last = frame.DTS
	m.step = min(step, longestStep)
	frame.Duration = m.step
	if late {
		frame.DTS, frame.Duration = end, frame.Duration+frame.DTS-end
	}
}

// describeTracks returns a free box of JSON, which saves a player from reading the rest.
func describeTracks(tracks []*remux.Track) []byte {
	type description struct {
		ID           int        `json:"id"`
		Kind         remux.Kind `json:"kind"`
		Codec        string     `json:"codec"`
		Timescale    int        `json:"timescale"`
		Config       []byte     `json:"config,omitempty"`
		Width        int        `json:"width,omitempty"`
		Height       int        `json:"height,omitempty"`
		DisplayWidth int        `json:"display_width,omitempty"`
		SampleRate   int        `json:"sample_rate,omitempty"`
		Channels     int        `json:"channels,omitempty"`
	}
	var all []description
	var codecs []string
	for i, t := range tracks {
		codec := strings.Replace(t.CodecString, "fLaC", "flac", 1) // the spelling that all browsers know
		codecs, all = append(codecs, codec), append(all, description{
			i + 1, t.Kind, codec, cmp.Or(t.SampleRate, 90000), t.Config,
			t.Width, t.Height, t.DisplayWidth(), t.SampleRate, t.Channels,
		})
	}
	text, _ := json.Marshal(map[string]any{ // numbers and strings always encode
		"type": string(tracks[0].Kind) + `/mp4; codecs="` + strings.Join(codecs, ",") + `"`, "tracks": all,
	})
	return slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(8+len(text))), []byte("free"), text)
}
