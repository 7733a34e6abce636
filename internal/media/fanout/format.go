package fanout

import (
	"bytes"
	"time"

	"spillway/remux"
	"spillway/rtmp/amf"
)

// Format is what a viewer asks for. Formats that come to the same bytes share them.
type Format struct {
	Container Container
	Selection
	// Unusual counts the format against the stream's limit, as a choice of tracks does. It is for a container of
	// which viewers can ask for any number.
	Unusual bool
}

// Container is a way to write frames, with the framing of a transport. Its values must be comparable.
type Container interface {
	// Carries reports whether it has a place for the track.
	Carries(*remux.Track) bool
	// Follows reports whether a player that has had one list of tracks can go on with another.
	Follows(before, after []*remux.Track) bool
	// For returns the container without the options that make no difference to these tracks.
	For(tracks []*remux.Track) Container
	NewMuxer() Muxer
}

// Muxer writes one feed. Its times count from the feed's start. It may also be an [Easer] and a [Notifier].
type Muxer interface {
	Traits() Traits
	// Entry says that a viewer may start with what is appended next. It returns what makes the bytes that go before
	// that, which is called later, on any goroutine, and only if needed.
	Entry(Entry) Preamble
	// AppendChange is given the track whose configuration has changed, and then all.
	AppendChange(b []byte, at time.Duration, changed *remux.Track, tracks []*remux.Track) []byte
	AppendFrame(b []byte, frame remux.Frame, tracks []*remux.Track) []byte
}

// Traits are what a feed must know of its container.
type Traits struct {
	// OneConfig means that one configuration describes all tracks, and so must come before the next frame of any.
	OneConfig bool
	// MaxTime, unless it is 0, is where its times run out. The viewers are then ended with [ErrChanged].
	MaxTime time.Duration
}

// Entry is a place where a viewer can start.
type Entry struct {
	At     time.Duration
	Tracks []*remux.Track
	// Earlier are the frames that a viewer needs first. The muxer may change them.
	Earlier  []remux.Frame
	Metadata amf.Object
}

// Preamble returns what a viewer gets only once, and then what a decoder needs, with any earlier frames.
type Preamble func() (opening, configs []byte)

// Easer gets a player over a change of configuration that it would not survive as it is.
type Easer interface {
	// Ease is given each frame of video or audio, and whether it is its track's first and has a new configuration.
	// It may insert frames before it. It returns the frame to send, and whether the configuration goes with that.
	Ease(frame *remux.Frame, isFirst, changed bool, insert func(*remux.Frame)) (*remux.Frame, bool)
}

// Notifier has more than frames to tell its viewers.
type Notifier interface {
	// AppendInterruption says that the source has gone.
	AppendInterruption(b []byte) []byte
	// AppendMetadata follows a change of the metadata or of a configuration.
	AppendMetadata(b []byte, e Entry) []byte
}

// SameConfig reports whether a decoder needs no new configuration to go from one track to the other.
func SameConfig(a, b *remux.Track) bool {
	return a == b || a.Continues(b) && bytes.Equal(a.Config, b.Config) && bytes.Equal(a.SideInfo, b.SideInfo)
}

// encoding is all that decides a feed's bytes until the tracks change.
type encoding struct {
	container  Container
	tracks     string // the kind and the id of each
	forBrowser bool
}

// resolve returns what the format comes to for a stream's tracks, and which of them it takes.
func (f Format) resolve(all []*remux.Track) (encoding, []*remux.Track) {
	chosen := f.choose(all, f.Container.Carries)
	var ids []byte
	for _, t := range chosen {
		ids = append(ids, t.Kind[0], t.ID)
	}
	return encoding{f.Container.For(chosen), string(ids), f.ForBrowser}, chosen
}

func (f Format) isUnusual() bool { return f.Unusual || !f.Video.isUsual() || !f.Audio.isUsual() }
